from .._support.files import FilePath


class FileFormatError(ValueError):
    """A file that is damaged, is not what it should be, or does not fit the model."""


def fault(path: FilePath, line: int | None, cause: str) -> FileFormatError:
    return FileFormatError(f"{path}{'' if line is None else f', line {line}'}: {cause}")


def shown(value: object) -> str:
    """Something from a file, short and without control characters, for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
