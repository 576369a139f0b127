import statistics

import pytest

_FIGURES = []


@pytest.fixture
def interleaved(benchmark):
    """Run contestants in turn, round after round, and give the median of what each returns.

    A machine's speed drifts, so only ratios within one run mean much.
    """

    def run(contestants, rounds=3):
        seen = {name: [] for name in contestants}

        def one_round():
            for name, measure in contestants.items():
                seen[name].append(measure())

        benchmark.pedantic(one_round, rounds=rounds)
        medians = {name: statistics.median(values) for name, values in seen.items()}
        benchmark.extra_info.update(medians)
        return medians

    return run


@pytest.fixture
def report(request):
    """Print a line at the end of the run, and with -s at once too."""

    def add(text):
        _FIGURES.append(f"{request.node.name}: {text}")
        print(_FIGURES[-1], flush=True)

    return add


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("figures")
    for line in _FIGURES:
        terminalreporter.write_line(line)
