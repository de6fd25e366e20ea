"""Where the validation reads and writes."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PUBLISHED = ROOT.parent / "shared" / "published"
RESULTS = ROOT / "validation" / "results"
CHECKPOINTS = ROOT / ".validation_cache"
DOCS = ROOT / "docs"
