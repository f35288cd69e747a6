"""Test and time the package on this machine's GPU, and write one report. It needs no network, data or installation.

Each section runs in a process of its own, so that one can be stopped, and a fault of the card in one spares the others.
"""

import argparse
import os
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Eight minutes, less what it takes to start and to stop.
SECONDS = 465
# A section may take up to this share of the time that is left when it starts.
SHARES = {"agreement": 0.35, "timings": 0.7, "tests": 1.0}
TITLES = {"agreement": "Agreement with the CPU", "timings": "Times", "tests": "Device tests"}


def run(command, seconds, **variables):
    """Return what a Python `command` printed in that time, and whether it ended well."""
    paths = filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "HF_HUB_OFFLINE": "1", **variables}
    try:
        process = subprocess.run(
            [sys.executable, "-u", *command], cwd=ROOT, env=environment, capture_output=True, timeout=seconds
        )
    except subprocess.TimeoutExpired as stop:
        printed = (stop.stdout or b"").decode(errors="replace")
        return f"{printed}\nStopped after {seconds:.0f} s, when its time was up.\n", False
    printed = process.stdout.decode(errors="replace")
    if process.returncode:
        errors = process.stderr.decode(errors="replace")
        printed += f"\nEnded with status {process.returncode}.\n\n{indented(errors[-3000:])}"
    return printed, process.returncode == 0


def indented(text):
    return "".join(f"    {line}\n" for line in text.splitlines())


def default_device():
    printed, has_passed = run(["-c", "from lets_torch.devices import resolve_device as r; print(r(None))"], 120)
    if not has_passed:
        sys.exit(printed)
    return printed.strip()


def device_tests(device, seconds):
    """Return the text of the section on tests/device_suite.py, and whether no test failed."""
    if not find_spec("pytest"):
        return "They were not run, since pytest is not installed.\n", True
    kind = device.partition(":")[0]
    place = f"They ran on {kind}."
    if kind in ("cpu", "sim"):
        kind = "sim"
        place = "They ran on the stand-in device, which computes on the CPU."
    options = ["-q", "--tb=short", "--disable-warnings", "--noconftest", "-p", "no:cacheprovider"]
    command = ["-m", "pytest", *options, "tests/device_suite.py"]
    printed, has_passed = run(command, seconds, TEST_DEVICE=kind, OMP_NUM_THREADS="1")
    return f"{place}\n\n{indented(printed)}", has_passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/gpu-report.md"))
    parser.add_argument("--device", help="by default CUDA if there is one; sim is the tests' stand-in")
    parser.add_argument("--scale", help="of the timed inputs; by default 1 on a GPU and 0.125 on the CPU")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the time for the whole report")
    parser.add_argument("--only", nargs="+", choices=TITLES, default=list(TITLES), help="the sections to run")
    arguments = parser.parse_args()

    start = time.monotonic()
    device = arguments.device or default_device()
    passed_on = ["--device", device]
    if arguments.scale:
        passed_on += ["--scale", arguments.scale]
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    unfinished = []
    with arguments.output.open("w", encoding="utf-8") as report:
        print("# lets_torch on this machine\n", file=report)
        for section in arguments.only:
            print(f"{TITLES[section]} ...", file=sys.stderr)
            seconds = SHARES[section] * (arguments.seconds - (time.monotonic() - start))
            if section == "tests":
                text, has_passed = device_tests(device, seconds)
            else:
                text, has_passed = run(["benchmarks/device_timings.py", section, *passed_on], seconds)
            print(f"## {TITLES[section]}\n\n{text}", file=report, flush=True)
            if not has_passed:
                unfinished.append(TITLES[section])
        verdict = f"Failed or stopped: {'; '.join(unfinished)}." if unfinished else "Nothing failed."
        print(f"{verdict} The report took {time.monotonic() - start:.0f} s.", file=report)
    print(f"{verdict} Wrote {arguments.output}.")
    sys.exit(bool(unfinished))


if __name__ == "__main__":
    main()
