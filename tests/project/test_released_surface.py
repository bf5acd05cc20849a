"""Each release's commands, Python names, keys and messages are still there. A later release may only add to them."""

import msgpack
import pytest
from microdispatch.protocol import codec
from released import STORED, describe_commands, describe_python, read_json, refusal_of

RELEASES = sorted(path.parent for path in STORED.glob("*/commands.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def test_commands_keep_their_arguments_and_options(release):
    commands = describe_commands()
    for command, parameters in read_json(release / "commands.json").items():
        for name, before in parameters.items():
            now = dict(commands[command][name])
            assert set(before.pop("choices")) <= set(now.pop("choices")), (command, name)
            assert now.pop("required") <= before.pop("required"), (command, name)
            assert now == before, (command, name)
        added = commands[command].keys() - parameters.keys()
        assert [name for name in added if commands[command][name]["required"]] == []


def test_python_names_keep_their_parameters(release):
    names = describe_python()
    released = read_json(release / "python.json")
    assert released.keys() - names.keys() == set()
    for name, before in released.items():
        if before is None:
            continue
        now = names[name]
        assert set(before) - set(now) == set(), name
        positional = [parameter for parameter in before if "POSITIONAL" in parameter]
        assert now[: len(positional)] == positional, name
        added = [parameter for parameter in now if parameter not in before and "VAR_" not in parameter]
        assert [parameter for parameter in added if parameter.endswith(" required")] == [], name


def test_files_keep_their_keys_and_words(release):
    for file, keys in read_json(release / "file-keys.json").items():
        # A key that no table has shows that the reader gets as far as each table.
        for table in {path.rpartition(".")[0] for path in keys}:
            assert "novel: unknown key" in refusal_of(file, f"{table}.novel".removeprefix("."), 0), (file, table)
        for path, words in keys.items():
            key = path.rpartition(".")[2]
            assert f"{key}: unknown key" not in refusal_of(file, path, "?"), (file, path)
            for word in words:
                assert f"{key}: cannot be" not in refusal_of(file, path, word), (file, path, word)


def stored_messages(release):
    """Yield each stored message, as its bytes and as we decode it."""
    decoders = {"coordinator": codec.decode_for_coordinator, "agent": codec.decode_for_agent}
    for receiver, messages in read_json(release / "wire.json").items():
        for text in messages.values():
            data = bytes.fromhex(text)
            yield data, decoders[receiver](data)


def test_messages_are_decoded_and_encoded_back_alike(release):
    for data, message in stored_messages(release):
        assert msgpack.unpackb(codec.encode(message)) == msgpack.unpackb(data)


def test_no_tag_depends_on_the_name_of_a_class(release):
    for data, message in stored_messages(release):
        # A subclass inherits a tag that is stated, and gets a new one where that is derived from the name.
        class Renamed(type(message), frozen=True):
            pass

        assert Renamed.__struct_config__.tag == msgpack.unpackb(data)["type"]
