"""The designs by name, and the folder of specs and model cards that goes with each."""

import re
from pathlib import Path

DESIGNS = {
    "conditional-logit": "ConditionalLogit",
    "logistic": "Logistic",
    "waiting-time": "WaitingTime",
    "latent-exposure": "LatentExposure",
    "case-crossover": "CaseCrossover",
    "case-time-control": "CaseTimeControl",
    "cox": "Cox",
    "pairwise-cox": "PairwiseCox",
    "prior-event-rate-ratio": "PriorEventRateRatio",
}
EXAMPLES = (*DESIGNS, "registers")


def model_folder(name: str) -> Path:
    """A wheel carries `models/` inside the package; a checkout has it beside the package."""
    package = Path(__file__).parent
    packaged = package / "_models"
    return (packaged if packaged.is_dir() else package.parent / "models") / name


def assumptions(design: str) -> list[str]:
    """The items under "Assumptions" in the design's model card."""
    card = (model_folder(design) / "README.md").read_text(encoding="utf-8")
    section = card.partition("## Assumptions\n")[2].partition("\n## ")[0]
    return [" ".join(item.split()) for item in re.split(r"^- ", section, flags=re.MULTILINE)[1:]]
