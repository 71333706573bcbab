"""Programs written against a release keep working."""

import re

import surface


def test_no_name_argument_or_option_of_a_release_is_lost(data):
    facts = surface.facts()
    # An argument that was required may gain a default.
    relaxed = facts | {re.sub(r" = .*\)$", ")", fact) for fact in facts}
    recorded = sorted(data.glob("surface-*.txt"))
    assert recorded
    for path in recorded:
        assert sorted(set(path.read_text(encoding="utf-8").splitlines()) - relaxed) == []
