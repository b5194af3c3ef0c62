"""How a file is refused, and the limits past which it is."""

MOST_BYTES = 32 * 2**20
# Of brackets or elements within one another, and of functions that call functions.
MOST_NESTING = 200
# In all the formulas, with their functions written out.
MOST_OPERATIONS = 500_000


class Refusal(ValueError):
    """The `construct`, a phrase such as "an algebraic rule", on this `line` cannot be read."""

    def __init__(self, construct: str, line: int | None = None, remedy: str = "") -> None:
        super().__init__(construct, line, remedy)
        self.construct, self.line, self.remedy = construct, line, remedy
        self.file = "The model"

    def __str__(self) -> str:
        place = f" on line {self.line}" if self.line else ""
        return f"{self.file} has {self.construct}{place}. {self.remedy}".rstrip()


class Budget:
    """Counts operations as they are made, since a short file can stand for very many."""

    def __init__(self) -> None:
        self.left = MOST_OPERATIONS

    def spend(self, count: int, line: int | None = None) -> None:
        self.left -= count
        if self.left < 0:
            raise Refusal(f"over {MOST_OPERATIONS:,} operations", line, "That is the limit.")
