import pytest

from validation.fuzz import FUZZERS, run_case


@pytest.mark.parametrize("name", FUZZERS)
def test_the_first_cases_of_each_fuzzer_find_nothing(name, tmp_path_factory):
    for number in range(4 if name.startswith(("weights", "expressions")) else 25):
        run_case(name, 0, number, tmp_path_factory.mktemp("case"))
