"""A data module that keeps values from environment variables out of its description of the noise."""

from typing import Any

from learnfbp.data import DataModule


class RedactedData(DataModule):
    """Redacts the description of the noise, which goes into the filter file, the metrics and the report.

    Attributes:
        expressions: The `${...}` that stands for each of the noise's arguments that comes from the environment.
    """

    expressions: dict[str, Any]

    def describe_noise(self) -> dict[str, Any]:
        return {key: self.expressions.get(key, value) for key, value in super().describe_noise().items()}
