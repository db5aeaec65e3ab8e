"""The brokers and the Spark cluster, which are too slow to start more than once."""

import os
import sys
from pathlib import Path

import pytest

from brokers import JARS, Apache, Broker


@pytest.fixture(scope="session")
def apache(tmp_path_factory):
    with Apache(tmp_path_factory.mktemp("apache"), secure=True) as broker:
        yield broker


@pytest.fixture(scope="session")
def noida(tmp_path_factory):
    with Broker("noida", tmp_path_factory.mktemp("noida")) as broker:
        yield broker


@pytest.fixture(scope="session")
def tansu(tmp_path_factory):
    with Broker("tansu", tmp_path_factory.mktemp("tansu")) as broker:
        yield broker


@pytest.fixture
def topics(request, monkeypatch):
    """Topics on the broker that `topics.on` names. STREAMHAWKES_TEST_KAFKA stands for Apache's."""
    from topics import Topics

    if request.param == "apache" and (servers := os.environ.get("STREAMHAWKES_TEST_KAFKA")):
        return Topics("apache", servers)
    for name in [name for name in os.environ if name.startswith("STREAMHAWKES_KAFKA_")]:
        monkeypatch.delenv(name)
    if request.param != "noida":
        monkeypatch.setenv("STREAMHAWKES_KAFKA_SESSION_TIMEOUT_MS", "4000")
    return Topics(request.param, request.getfixturevalue(request.param).address)


class Cluster:
    """A session on loopback, which can be stopped with its executors and started again."""

    def __init__(self, folder):
        self.settings = {
            "spark.master": "local-cluster[2,1,1024]",
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.sql.shuffle.partitions": "2",
            "spark.sql.session.timeZone": "Europe/Berlin",
            "spark.sql.warehouse.dir": str(folder / "warehouse"),
            "spark.jars": ",".join(map(str, JARS.glob("spark/*"))),
            "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",
            "spark.executor.extraJavaOptions": "-XX:TieredStopAtLevel=1",
            "spark.scheduler.minRegisteredResourcesRatio": "1.0",
        }

    def start(self):
        from pyspark.sql import SparkSession

        self.session = SparkSession.builder.config(map=self.settings).getOrCreate()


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
