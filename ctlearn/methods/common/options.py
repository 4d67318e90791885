"""Options whose default follows from a method's other options."""

from ctlearn.errors import InputError, flag


def follows(name: str, value: bool | None, possible: bool, obstacle: str) -> bool:
    """Return a flag that is on by default wherever it is `possible`, and refuse it where it is not."""
    if value is None:
        return possible
    if flag(name, value) and not possible:
        raise InputError(f"{name}=true contradicts {obstacle}. Leave one of them out.")
    return value


def refuse_beside(obstacle: str, **options: object) -> None:
    """Refuse any of these options that is set, since it would have no effect."""
    given = [name for name, value in options.items() if value]
    if given:
        raise InputError(
            f"{' and '.join(given)} would have no effect beside {obstacle}. Leave one of them out."
        )
