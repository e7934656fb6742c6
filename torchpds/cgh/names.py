"""What the name of a column says. Names are compared in lower case and without punctuation."""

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
# Words that give a longer name away. The first role with one of its words wins.
_WORDS = {
    "other": "baf vaf maf allele allelic genotype gtype loh gc mappability num total sum mean "
    "average sd se stdev error pvalue smooth smoothed segmented state",
    "end": "end stop",
    "position": "position pos start begin coordinate coord location midpoint bp kb kbp mb mbp",
    "chromosome": "chromosome chromosomes chrom chr chrm chromosom contig scaffold seqid seqname",
    "depth": "depth coverage reads",
}
_LOG_RATIO = re.compile(
    r"(?<![a-z])(log[\W_]*(2|₂|10)?[\W_]*(r[\W_]*|copy[\W_]*)?ratios?|log[\W_]*[2₂]?[\W_]*r|log[2₂]"
    r"|lrr)(?![a-z])",
    re.IGNORECASE,
)
_ALLELES = re.compile(r"ballele|allelefreq|baf$")
_COUNTS_OF_PROBES = re.compile(r"(num|n|no|nr)(of)?(mark|markers|probes|snps|bins)|probes|markers")
_SEGMENT_MEAN = re.compile(r"seg(ment)?mean|meanlog2copyratio")
SUMMARY = re.compile(r"\s*((grand|sub)\W?)?(totals?|sum|mean|average|median)\W*", re.IGNORECASE)


def simplified(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower().replace("₂", "2"))


def words_of(name: str) -> set[str]:
    return set(re.split(r"[\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()))


def role_of(name: str) -> str | None:
    """What a column of this name usually holds. A unit in brackets does not count."""
    return _ROLES.get(simplified(name)) or _ROLES.get(simplified(re.sub(r"[(\[].*", "", name)))


def hinted_role(name: str) -> str | None:
    """What the words of an unusual name suggest, which the cells must bear out."""
    words = words_of(name)
    if _ALLELES.search(simplified(name)):
        return "other"
    role = next((role for role, own in _WORDS.items() if words & set(own.split())), None)
    if role == "other" and words & {"num"} and words & set(_WORDS["chromosome"].split()):
        return "chromosome"
    return "value" if role != "other" and _LOG_RATIO.search(name) else role


def sample_in(name: str) -> str:
    """What is left of a name such as "S1.Log R Ratio"."""
    return _LOG_RATIO.sub("", name).strip(" ._-:()[]") or name


def unit_of(name: str) -> int:
    """How many bases a position's unit has."""
    words, plain = words_of(name), simplified(name)
    if words & {"mb", "mbp", "megabases"} or plain.endswith(("posmb", "positionmb")):
        return 10**6
    kilo = words & {"kb", "kbp", "kilobases"} or plain.endswith(("poskb", "positionkb"))
    return 1000 if kilo else 1


def scale_in(name: str) -> str | None:
    """The scale that the name of a column of values states."""
    plain = simplified(name)
    if _LOG_RATIO.search(name) or plain in ("log2fc", "logfc"):
        return "log10" if "log10" in plain else "log2"
    if "log" in plain:
        return None
    if "ratio" in words_of(name) or plain.endswith("copyratio"):
        return "ratio"
    if words_of(name) & {"cn", "copies"} or "copynumber" in plain:
        return "copies"
    counted = words_of(name) & {"depth", "coverage", "reads", "count", "counts"}
    return "coverage" if counted or role_of(name) == "depth" else None


def counts_probes(name: str) -> bool:
    return bool(_COUNTS_OF_PROBES.fullmatch(simplified(name)))


def is_segment_mean(name: str) -> bool:
    return bool(_SEGMENT_MEAN.fullmatch(simplified(name)))
