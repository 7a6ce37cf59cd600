"""The logger of a stage. Its log is as safe as the checkpoint: a kill or a resumed run loses no row."""

import csv
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

from learnfbp.models import name_of
from learnfbp.training.regression import Stage, with_defaults
from learnfbp.training.settings import TrainerSettings

WITHOUT_FOLDER = Path("lightning_logs")  # Lightning's usual place, for a user's own logger and callbacks.


def logger_of(settings: TrainerSettings, stage: Stage) -> Any:
    """Return a logger that writes to FOLDER/LOGGER/STAGE, or False for none. The default logger needs a folder."""
    if not settings.logger or (not settings.folder and settings.logger is TensorBoardLogger):
        return False
    name = name_of(settings.logger).rpartition(".")[2].lower().removesuffix("logger")
    places = {"save_dir": settings.folder or WITHOUT_FOLDER, "name": name, "version": stage.name}
    return with_defaults(settings.logger, "logger", **places, default_hp_metric=False)


def keep_earlier_rows(trainer: lightning.Trainer) -> None:
    """Log the rows of an existing metrics.csv again, since a `CSVLogger` deletes that file when a run resumes."""
    for logger in trainer.loggers if trainer.is_global_zero else ():
        if isinstance(logger, CSVLogger) and (table := Path(logger.log_dir, "metrics.csv")).exists():
            for row in csv.DictReader(table.read_text().splitlines()):
                if step := row.pop("step", None):  # A kill may have cut the last row short.
                    values: Any = {name: value for name, value in row.items() if value}
                    logger.log_metrics(values, int(step))
            logger.save()


class FlushedLogs(lightning.Callback):
    """Flushes the loggers before each checkpoint."""

    def on_save_checkpoint(self, trainer: lightning.Trainer, *_: Any) -> None:
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.flush()
            else:
                logger.save()
