"""The usual names of columns, in lower case and without punctuation."""

import re

_USUAL = {
    "sample": "sample sampleid samplename profile profileid patient patientid tumour tumor array",
    "chromosome": "chromosome chrom chr chromo chrname seqnames seqname contig",
    "position": "position pos start chromstart startpos startposition locstart maploc location "
    "loc bp coordinate physicalposition begin positionbp poskb positionkb",
    "end": "end chromend endpos endposition stop locend",
    "value": "log2 log2ratio logratio log2r logr lrr logrratio log2copyratio log2fc logfc ratio "
    "value signal segmean",
    "weight": "weight weights wt",
    "depth": "depth coverage reads readcount readdepth",
    "id": "id",
    "other": "index idx row rownames unnamed0 n no number i probe probeid clone name gene gc rmask "
    "spread baf pvalue count counts strand agent bin fitted inputfitted call nummark "
    "solution width length time",
}
_ROLES = {name: role for role, names in _USUAL.items() for name in names.split()}


def simplified(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower().replace("₂", "2"))


def role_of(name: str) -> str | None:
    """What a column of this name usually holds. A unit in brackets does not count."""
    return _ROLES.get(simplified(name)) or _ROLES.get(simplified(re.sub(r"[(\[].*", "", name)))
