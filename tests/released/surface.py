"""Hold today's names and signatures to those that a release had."""

import json

from .first.program import surface


def assert_surface_is_kept(folder, results):
    released, today = json.loads((folder / "surface.json").read_text()), surface(results)
    assert not set(released["names"]) - set(today["names"])
    for name, old in released["signatures"].items():
        new = today["signatures"][name]
        positional = [argument for argument in old if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert [argument[:2] for argument in new[: len(positional)]] == [a[:2] for a in positional], name
        defaults = {argument: default for argument, kind, default in new if not kind.startswith("VAR")}
        for argument, kind, default in old:
            if kind.startswith("VAR"):
                assert kind in [other for _, other, _ in new], name
            else:
                assert default in ("required", defaults[argument]), f"{name}({argument})"
                del defaults[argument]
        assert "required" not in defaults.values(), name
