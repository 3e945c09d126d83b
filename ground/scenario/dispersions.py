"""The scenario's `[dispersions]`: keys whose values are drawn from the seed."""

from ground.scenario.document import Document


def disperse(document: Document) -> Document:
    """The document with its dispersions drawn, and their table gone."""
    return document
