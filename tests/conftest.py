from hypothesis import settings

# The same examples on every run, and no deadline: a first call may have to compile a kernel.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
