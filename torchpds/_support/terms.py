"""What resolvents, linear operators and fields share."""

from typing import ClassVar

from .holder import Holder

# The methods that say what a term computes.
_DEFINING = {"forward", "resolve", "multiply", "transpose", "adjoint", "evaluate"}


class Term(Holder):
    """The base class of `prox.Prox`, `linear.Linear` and `fields.Monotone`.

    Each of those lists, in `shortcuts`, the optional members that let a solver do better. A class
    that redefines what its parent computes does not inherit them, since they may no longer hold.

    Attributes:
        supports_complex: whether it is right for complex tensors. If not, it refuses them.
        keeps_precision: whether it computes in the precision of its input throughout. If every
            term does, `solve` trusts float64 for a float32 problem too.
    """

    supports_complex = keeps_precision = False
    shortcuts: ClassVar[tuple[str, ...]] = ("keeps_precision",)

    def parts(self) -> list[object]:
        """The terms that this one is built from."""
        return []

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        lineage = [vars(base) for base in cls.__mro__]
        defining = next(i for i, members in enumerate(lineage) if members.keys() & _DEFINING)
        for name in cls.shortcuts:
            declared = [i for i, members in enumerate(lineage) if name in members]
            if defining < declared[0] < declared[-1]:
                setattr(cls, name, lineage[declared[-1]][name])


def offers(term: object, *names: str) -> bool:
    """Whether an object of any class is callable, and has these attributes."""
    return callable(term) and all(hasattr(term, name) for name in names)


def all_parts(term: object) -> list[object]:
    """The term, and all that it is built from."""
    inner = term.parts() if isinstance(term, Term) else []
    return [term, *(part for each in inner for part in all_parts(each))]


def keeps_precision(term: object) -> bool:
    """Whether the term, and all its parts, declare that they do."""
    if not isinstance(term, Term):
        return False
    return term.keeps_precision and all(map(keeps_precision, term.parts()))
