"""The version of an entry, and the way from each version to the next.

An entry is brought up to date as it is read, and its stored text never changes. So its checksum
stays valid, and an old study opens even where it cannot be written.
"""

import json
from collections.abc import Callable

from pyro_causal.storage.plain import Data, as_text

# Version 2 has a dynamic problem's contexts, and commitments to policies.
DYNAMIC_POLICIES = 2
# Version 3 has standard errors, and gaps in contexts, constrained variables and observations.
MEASUREMENTS = 3
# Version 4 has formulas, version 5 revisions of the problem, and version 6 design spaces.
FORMULAS, REVISIONS, DESIGN_SPACES = 4, 5, 6
# Version 7 has rival graphs, audits, and studies that are not to be repaired.
DOUBTED_GRAPHS = 7


def _unchanged(data: Data) -> Data:
    """For a version that only adds. Entries without the addition keep the version before it."""
    return data


# The first takes an entry of any kind from version 1 to 2, and so on. A new kind of entry, or a
# change that an older release would misread, adds one. None is ever edited.
UPGRADES: list[Callable[[Data], Data]] = [_unchanged] * 6


class TooNew(Exception):
    """A later release wrote the entry."""


def versioned_text(data: Data, least: int = 1) -> str:
    """In the first version from `least` on that will do, so older releases read what they can."""
    version = 1 + len(UPGRADES)
    while version > least and UPGRADES[version - 2] is _unchanged:
        version -= 1
    return as_text({"version": version, **data})


def upgraded_data(text: str) -> Data:
    data: Data = json.loads(text)
    if (version := data.pop("version")) > 1 + len(UPGRADES):
        raise TooNew(version, 1 + len(UPGRADES))
    for upgrade in UPGRADES[version - 1 :]:
        data = upgrade(data)
    return data
