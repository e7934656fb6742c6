"""Writes a sample of every term. Run it with that format version's release installed:

PYTHONPATH=tests/support python tests/saved/write_terms.py tests/saved/v2
"""

import sys
import warnings
from pathlib import Path

import torch
from catalogue import FIELDS, LINEAR, RESOLVENTS, SHAPE

import torchpds as pds
from torchpds import fields, prox, schemes

FAMILIES = {
    "prox": {name: build for name, (build, _) in RESOLVENTS.items()},
    "linear": LINEAR,
    "fields": {name: build for name, (build, _) in FIELDS.items()},
    "learned": {
        name: lambda w, name=name: getattr(prox, name)(w, learn=True)
        for name in ("ElasticNet", "Huber", "L2Ball", "Simplex", "TotalVariation", "FusedLasso")
    },
    "tensors": {
        "Huber": lambda w: prox.Huber(w, w / 2),
        "fields.Huber": lambda w: fields.Huber(w, None, w, w / 2),
        "unweighted": fields.LeastSquares,
        "Field": lambda w: fields.Field(torch.tanh, 2 * w),
    },
}
BUILDERS = {
    f"{family} {name}": build for family, terms in FAMILIES.items() for name, build in terms.items()
}
STEPS = (0.1, (0.2,), 0.5, 0.3)


def main(folder):
    torch.manual_seed(0)
    b, samples = torch.randn(2, *SHAPE, dtype=torch.float64), {}
    for name, build in BUILDERS.items():
        try:
            term = build(torch.tensor(0.5, dtype=torch.float64))
        except (AttributeError, TypeError):  # a later release added it
            continue
        samples[name] = {"term": term, "output": term(b).detach(), "state_dict": term.state_dict()}
    contents = {"input": b, "samples": samples}
    if pds.__version__ != "0.1.0":
        with warnings.catch_warnings(action="ignore"):
            contents["infeasible"] = pds.solve(pds.Problem([prox.Box(0, 1), prox.Box(2, 3)]), b)
        contents["compiled"] = pds.UnrolledPDS(schemes.single(), 3).compile_iteration(
            backend="eager"
        )
        plain = {"steps": pds.Steps(*STEPS), "scheme": schemes.star(3)}
        torch.save(plain, folder / "weights_only.pt")
    torch.save(contents, folder / "terms.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
