"""How to take each mechanism out, so that the scorecard can say what it buys."""

import pkgutil

MECHANISMS = {}
"""For each mechanism, the names within the package that are replaced, and their replacements."""


def take_out(mechanism):
    for path, replacement in MECHANISMS[mechanism].items():
        owner, _, name = f"pymc_staq.{path}".rpartition(".")
        owner = pkgutil.resolve_name(owner)
        getattr(owner, name)  # A name that has gone must not be made anew.
        setattr(owner, name, replacement)
