"""The command line. Commands import the numerical libraries when they run, so help is instant."""

import io
import signal
import sys

from emulith._cli.app import app


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A name may lie outside the terminal's encoding.
            stream.reconfigure(errors="backslashreplace")
    # A batch system's time limit then unwinds like Ctrl-C, and leaves no scratch file.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    app(prog_name="emulith", windows_expand_args=False)
