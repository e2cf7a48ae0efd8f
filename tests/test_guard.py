"""Forks wait for the end of a compilation or an import, and Ctrl-C is not lost in one."""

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


HANDLER = """
import faulthandler, signal
from pymanopt_mc.guard import import_whole

faulthandler.register(signal.SIGINT)  # from compiled code, as Polars does
import_whole("colorsys")
signal.raise_signal(signal.SIGINT)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="faulthandler registers no signals there")
def test_the_handler_of_another_library_stays():
    result = subprocess.run([sys.executable, "-c", HANDLER], capture_output=True, text=True)
    assert result.returncode == 0
    assert "most recent call first" in result.stderr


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
