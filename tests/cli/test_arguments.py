"""What a user types as a name arrives as that text."""

import hydra
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from ctlearn.cli.arguments import to_overrides
from ctlearn.cli.common import CONF, plain

PIECES = ["${oc.env:HOME}", "${input}", "${", "$", "\\", "007", "1e3", " b", "é", "=", "#", "}", "(", "true"]
NAMES = st.lists(st.sampled_from(PIECES), min_size=1, max_size=4).map(lambda parts: "".join(parts).strip())


def composed(command, *arguments):
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(hydra.compose(command, to_overrides(list(arguments), ["input", "output"])))


@given(NAMES)
@example("a\\${oc.env:HOME}")
def test_a_path_is_never_expanded(name):
    config = composed("infer", f"input={name}", f"output={name}", f"report={name}.html")
    assert (config["input"], config["output"], config["report"]) == (name, name, f"{name}.html")


@pytest.mark.parametrize("typed", ["${oc.env:HOME}", "[${oc.env:HOME}]", "['${oc.env:HOME}']"])
def test_nor_is_a_name_in_a_list(typed):
    assert composed("evaluate", f"data.test={typed}")["data"]["test"] == ["${oc.env:HOME}"]


def test_nor_is_one_in_quotes_while_other_options_keep_their_types():
    config = composed("infer", "input='${a}'", "output=b", "report=false", "photons=1e5", "angles=[0,90]")
    assert [config[key] for key in ("input", "report", "photons", "angles")] == ["${a}", False, 1e5, [0, 90]]
