"""What the reader of a scan has to tell its user."""

from collections import Counter


class Notes:
    def __init__(self) -> None:
        self.warnings: list[str] = []
        """Where the data overruled the header, or settled what it left open."""
        self.remarks: list[str] = []
        self.skipped: Counter[str] = Counter()

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def lines(self) -> list[str]:
        skipped = ", ".join(f"{count:,} {what}" for what, count in self.skipped.items())
        return [*self.warnings, *self.remarks, *([f"skipped {skipped}"] if skipped else [])]
