"""The examples of the released manuals, less what another manual runs already.

A statement is the same in two manuals if its code is, and if so is every earlier statement on which it depends.
"""

import ast
from pathlib import Path

import examples

RELEASED = Path(__file__).parent / "fixtures" / "released"
_FILE_WORDS = ("save", "load", "to_csv", "to_netcdf", "write_text", "main(", "checkpoint")
_SETTINGS, _FILES = "<settings>", "<files>"


def _names(node, context):
    return {one.id for one in ast.walk(node) if isinstance(one, ast.Name) and isinstance(one.ctx, context)}


def _reads_and_writes(statement):
    """A statement writes the names that it binds or changes in place, and any generator from which it draws."""
    code, reads, writes = ast.unparse(statement), _names(statement, ast.Load), _names(statement, ast.Store)
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        writes = {statement.name}
    if isinstance(statement, ast.Import | ast.ImportFrom):
        writes = {(alias.asname or alias.name).partition(".")[0] for alias in statement.names}
    for node in ast.walk(statement):
        if isinstance(node, ast.Subscript | ast.Attribute) and isinstance(node.ctx, ast.Store):
            writes |= _names(node.value, ast.Load)
        if isinstance(node, ast.AugAssign):
            reads |= _names(node.target, ast.Store)
        if isinstance(node, ast.Attribute) and node.attr in ("append", "extend"):
            writes |= _names(node.value, ast.Load)
    shared = {_FILES} if any(word in code for word in _FILE_WORDS) else set()
    shared |= (reads & {"rng"}) | ({_SETTINGS} if "config.update" in code else set())
    return reads | shared | {_SETTINGS}, writes | shared


def _statements(code):
    """For each, the positions of those that it needs, its own among them."""
    statements, writers, needs, uses = ast.parse(code).body, {}, [], {}
    for position, statement in enumerate(statements):
        reads, writes = _reads_and_writes(statement)
        reads |= {name for read in reads for name in uses.get(read, ())}  # a function reads its globals when it runs
        writes |= reads & {"rng"}
        needs.append({position}.union(*(needs[writers[name]] for name in reads if name in writers)))
        writers |= dict.fromkeys(writes, position)
        if any(isinstance(node, ast.FunctionDef | ast.Lambda) for node in ast.walk(statement)):
            uses |= dict.fromkeys(writes - {"rng"}, reads)
    return [ast.unparse(statement) for statement in statements], needs


def unseen_part(code, seen):
    """The statements of a script that are not in `seen`, with all that they need. They are added to it."""
    statements, needs = _statements(code)
    identities = [tuple(statements[k] for k in sorted(own)) for own in needs]
    kept = set().union(*(own for own, identity in zip(needs, identities, strict=True) if identity not in seen))
    seen.update(identities)
    return "".join(f"{statements[k]}\n" for k in sorted(kept))


def scripts():
    """By release and page. Today's manual runs in test_docs.py, and the later releases go before the earlier."""
    seen = set()
    for page in (*examples.PAGES, *examples.NOTEBOOKS):
        unseen_part(examples.code_of(page), seen)
    paths = sorted(RELEASED.glob("*/manual/*.txt"), reverse=True)
    parts = {f"{path.parents[1].name}/{path.stem}": unseen_part(path.read_text("utf-8"), seen) for path in paths}
    return {name: code for name, code in parts.items() if code}
