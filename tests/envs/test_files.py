import pytest

from v2g_gym import InputError
from v2g_gym.errors import check_choice, check_number
from v2g_gym.files import read_json, read_toml, remove_drafts, replacing


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (read_json, "[" * 100_000),
        (read_json, "[" * 500 + "]" * 500),
        (read_json, "9" * 5000),
        (read_toml, "a = " + "[" * 5000),
        (read_toml, "a." * 500 + "a = 1"),
        (read_toml, "a = " + "9" * 5000),
        (read_toml, "a = [0x" + "f" * 5000 + "]"),
    ],
    ids=range(7),
)
def test_absurd_settings_are_refused(tmp_path, read, text):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match="file: .*(nested too deeply|thousand digits)"):
        read(tmp_path / "file")


def test_a_huge_integer_can_be_named_in_a_message():
    with pytest.raises(InputError, match="thousands of digits"):
        check_choice(10**5000, ["a"], "kind")
    with pytest.raises(InputError, match="thousands of digits"):
        check_number([10**5000], "rho")


def test_only_drafts_are_swept(tmp_path):
    (tmp_path / ".mine.part.zip").write_text("the user's")
    killed = replacing(tmp_path / "model.zip")
    killed.__enter__().write_text("half")
    remove_drafts(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [".mine.part.zip"]
