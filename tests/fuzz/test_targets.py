import pytest

from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_damaged_bytes_give_only_our_errors(tmp_path, rng, name):
    seeds, parse = TARGETS[name]
    for seed in list(seeds(tmp_path)):
        for _ in range(25):
            damaged = bytearray(seed)
            damaged[rng.integers(len(seed))] = rng.choice(list(b'09-e\t\n"\xff'))
            parse(tmp_path, bytes(damaged))
