"""Write the manual's page of findings from their codes: python -m tests.package.findings_page"""

import importlib
import pkgutil
import textwrap

import vekit
from tests.helpers import ROOT
from vekit._findings import Code

PAGE = ROOT / "docs" / "findings.md"
HEAD = """\
<!-- Generated from the codes in the source, by python -m tests.package.findings_page -->

# Warnings and notes

A **warning** is about something that could change a conclusion. It is raised as a `VekitWarning`,
and the summary repeats it. A **note** is only in the summary. Each message ends with a code, which
stays the same in later versions however the message is worded.

`findings_`, of a fitted estimator or a pool, has a row for each, with its `code`, `level` and
`message`. A `VekitWarning` has the same `code`. To silence a warning that you have looked into,
filter on the end of its message:

```python
import warnings

from vekit import TestNegativeVE

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=".*Code: boundary$")
    model = TestNegativeVE().fit_counts(vaccinated=(0, 200), unvaccinated=(30, 200))
print(model.findings_[["code", "level"]])
```

```text
       code    level
0  boundary  warning
```

[Clean studies](calibration.md#warnings-in-clean-studies) seldom draw a warning.
"""


def _defined():
    modules = pkgutil.walk_packages(vekit.__path__, "vekit.")
    values = (v for each in modules for v in vars(importlib.import_module(each.name)).values())
    return sorted({v for v in values if isinstance(v, Code)}, key=lambda c: (c.name, c.rule))


def codes():
    """Every code in the package, by name."""
    return [code for code in _defined() if not code.is_further_rule]


def page():
    def wrapped(text, bullet=False):
        first, rest = ("- ", "  ") if bullet else ("", "")
        return textwrap.fill(
            text, 105, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
        )

    further, sections = [code for code in _defined() if code.is_further_rule], []
    for code in codes():
        bullets = [
            f"**When:** {code.rule}",
            *(each.rule for each in further if each.name == code.name),
            f"**What to do:** {code.action}",
        ]
        listed = "".join(f"{wrapped(each, bullet=True)}\n" for each in bullets)
        sections.append(f"## `{code.name}`\n\n{wrapped(code.meaning)}\n\n{listed}")
    return "\n".join([HEAD, *sections])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
