"""The Spark cluster, which is too slow to start more than once."""

import sys
from pathlib import Path

import pytest


class Cluster:
    """A session on loopback, which can be stopped with its executors and started again."""

    def __init__(self, folder):
        self._folder = folder

    def start(self):
        from pyspark.sql import SparkSession

        settings = {
            "spark.master": "local-cluster[2,1,1024]",
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.sql.shuffle.partitions": "2",
            "spark.sql.session.timeZone": "Europe/Berlin",
            "spark.sql.warehouse.dir": str(self._folder / "warehouse"),
            "spark.scheduler.minRegisteredResourcesRatio": "1.0",
        }
        self.session = SparkSession.builder.config(map=settings).getOrCreate()


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    import pyspark

    folder = tmp_path_factory.mktemp("spark")
    environment = {
        "SPARK_HOME": Path(pyspark.__file__).parent,
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_HOSTNAME": "127.0.0.1",
        "SPARK_SCALA_VERSION": "2.13",
        "PYSPARK_PYTHON": sys.executable,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in environment.items():
            patch.setenv(name, str(value))
        made = Cluster(folder)
        made.start()
        yield made
        made.session.stop()
