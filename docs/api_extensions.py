"""Extensions of Griffe that shape the API reference."""

import re

import griffe

_MATHS = re.compile(r"^\.\. math::.*(?:\n+ +\S.*)*", re.MULTILINE)


class OneEquationEach(griffe.Extension):
    """Gives each paragraph of a ``math`` directive a directive of its own."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = _MATHS.sub(
                lambda match: match[0].replace("\n\n", "\n\n.. math::\n"), obj.docstring.value
            )


def _exported(module):
    for name in module.exports or ():
        member = module[str(name)]
        if member.is_module:
            yield from _exported(member)
        elif member.is_class:
            yield member


class PublicBases(griffe.Extension):
    """Hides private base classes, and shows their members on the public class."""

    def on_package(self, *, pkg, **_):
        classes = {each.canonical_path: each for each in _exported(pkg)}
        changes = []
        for each in classes.values():
            kind = each.final_target if each.is_alias else each
            ancestry = kind.mro()
            public = [base for base in ancestry if base.path in classes]
            covered = {a.path for base in public for a in base.mro()}
            private = [b for b in ancestry if b.path not in classes and b.path not in covered]
            if private:
                bases = [base for owner in (kind, *private) for base in owner.bases]
                hidden = {base.name for base in private}
                bases = [
                    base for base in bases if getattr(base, "canonical_name", "") not in hidden
                ]
                changes.append((kind, private, bases))
        # Only now, since each change alters the ancestry of the classes below.
        for kind, private, bases in changes:
            kind.bases = list({str(base): base for base in bases}.values())
            for base in private:
                for name, member in base.members.items():
                    if name not in kind.members:
                        kind.set_member(name, griffe.Alias(name, member, parent=kind))
