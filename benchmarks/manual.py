"""Rewrite the manual's tables: ``python benchmarks/manual.py [TABLE...] --data FOLDER``.

In docs/benchmarks.md, a table stands between ``<!-- module.function -->`` and ``<!-- end -->``. One
that needs a file or a package which is not there stays as it is.
"""

import contextlib
import importlib
import io
import re
from pathlib import Path

from testbed.common import AbsentError, main
from threadpoolctl import threadpool_limits

PAGE = Path(__file__).resolve().parent.parent / "docs" / "benchmarks.md"


def rewriter(name):
    def rewrite():
        module, function = name.split(".")
        try:
            table = getattr(importlib.import_module(module), function)
        except ModuleNotFoundError as error:
            raise AbsentError(f"it needs {error.name}") from None
        with contextlib.redirect_stdout(io.StringIO()) as printed, threadpool_limits(1):
            table()
        print(text := f"<!-- {name} -->\n{printed.getvalue()}\n<!-- end -->", flush=True)
        place = rf"<!-- {re.escape(name)} -->.*?<!-- end -->"
        PAGE.write_text(re.sub(place, lambda _: text, PAGE.read_text("utf-8"), flags=re.S), "utf-8")

    rewrite.__name__ = name
    return rewrite


if __name__ == "__main__":
    main(__doc__, *map(rewriter, re.findall(r"<!-- (\w+\.\w+) -->", PAGE.read_text("utf-8"))))
