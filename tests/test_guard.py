"""Ctrl-C and forks wait for the end of a compilation or an import."""

import os
import signal
import subprocess
import sys

import pytest

from pymanopt_mc.guard import uninterrupted


def test_ctrl_c_in_a_callback_is_not_lost():
    class Callback:
        def __del__(self):  # Python drops what is raised here, as in LLVM's callbacks
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), uninterrupted():
            Callback()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)


FORK = """
import os, signal, threading
from pymanopt_mc.guard import import_whole

started = threading.Event()
threading.Thread(target=import_whole, args=["slow"]).start()
started.wait()
if not os.fork():
    signal.alarm(10)
    os._exit(import_whole("slow").STATUS)
raise SystemExit(os.waitstatus_to_exitcode(os.wait()[1]))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_child_forked_during_an_import_has_the_whole_module(tmp_path):
    module = "import __main__, time\n__main__.started.set()\ntime.sleep(0.3)\nSTATUS = 7\n"
    (tmp_path / "slow.py").write_text(module)
    assert subprocess.run([sys.executable, "-c", FORK], cwd=tmp_path).returncode == 7
