"""24,000 seeded systems against independent oracles, and the first 2,000 on the first release"""

import subprocess
import sys

from benchmarks.release import FIRST_RELEASE, ROOT, first_release


def run():
    command = [sys.executable, "-m", "benchmarks.soundness"]
    subprocess.run([*command, "20000"], cwd=ROOT, check=True)
    subprocess.run([*command, "2000", "--ready-made"], cwd=ROOT, check=True)
    subprocess.run([*command, "2000", "--margins"], cwd=ROOT, check=True)
    with first_release() as folder:
        print(f"\n{FIRST_RELEASE}:", flush=True)
        subprocess.run([*command, "2000"], cwd=folder, check=False)
