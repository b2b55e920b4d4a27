import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from frugal_cli.io.state import archive as state
from frugal_cli.io.state.references import load_controls, load_reference
from frugal_cli.runtime.errors import InputError
from tests.io.saving import damaged

SAVED = Path(__file__).parents[2] / "saved"


def save(folder, value):
    state.save_state(
        folder.joinpath, "s", kind="test", format=1, content={"value": value}, arrays={"a": np.full(3, value)}
    )


def test_a_kill_between_the_two_files_leaves_the_earlier_state(tmp_path, monkeypatch):
    def killed(*arguments, **options):
        raise KeyboardInterrupt

    save(tmp_path, 1)
    monkeypatch.setattr(state, "write_json", killed)
    with pytest.raises(KeyboardInterrupt):
        save(tmp_path, 2)
    with state.open_state(tmp_path, "s", kind="test", newest_format=1) as opened:
        assert (opened.content["value"], opened.arrays["a"].tolist()) == (1, [1, 1, 1])


@pytest.mark.parametrize("pattern", ["model.json", "*.npz"])
@given(data=st.data())
def test_a_damaged_model_opens_or_gives_our_error(tmp_path_factory, pattern, data):
    folder = shutil.copytree(SAVED / "spatial-model-format-1", tmp_path_factory.mktemp("model") / "copy")
    path = next(folder.glob(pattern))
    path.write_bytes(data.draw(damaged(path.read_bytes())))
    try:
        assert len(load_reference(folder)[0].options.features) == len(load_controls(folder).fitted.values)
    except InputError as error:
        assert str(folder) in str(error)
