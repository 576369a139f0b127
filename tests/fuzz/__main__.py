"""Coverage-guided fuzzing of our own parsers: `python -m tests.fuzz NAME -max_total_time=600`.

It needs `pip install atheris`. Anything but an error of ours, 10 seconds or 2 GB stops it.
"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["gpudeconv"]):
    from tests.fuzz.targets import TARGETS

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder, (seeds, parse) = Path(name), TARGETS[sys.argv[1]]
        (folder / "corpus").mkdir()
        for number, seed in enumerate(seeds(folder)):
            (folder / "corpus" / str(number)).write_bytes(seed)
        limits = ["-timeout=10", "-rss_limit_mb=2000", "-max_len=6000"]
        arguments = [sys.argv[0], *limits, *sys.argv[2:], str(folder / "corpus")]
        atheris.Setup(arguments, lambda content: parse(folder, content))
        atheris.Fuzz()
