import signal
import subprocess
import sys

import pytest

# Like XLA's compiler, this call lets other threads run, but looks for no signal until it returns.
SCRIPT = """
import hashlib, signal, threading
from jaxpur._cli import main, plan

def compile_for_hours():
    print("compiling", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1, 4096)

def in_a_worker():
    worker = threading.Thread(target=compile_for_hours)
    worker.start()
    worker.join()

# A job in the background inherits an ignored SIGINT.
signal.signal(signal.SIGINT, signal.default_int_handler)
plan.run = lambda args: {work}()
main.run()
"""


@pytest.mark.parametrize("work", ["compile_for_hours", "in_a_worker"])
def test_ctrl_c_does_not_wait_for_a_compilation(work):
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT.format(work=work), "plan", "--noise", "0.1", "--target", "0.9"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert process.stdout.readline() == "compiling\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[1] == "jaxpur: error: interrupted\n"
            assert process.returncode == 130
        finally:
            process.kill()
