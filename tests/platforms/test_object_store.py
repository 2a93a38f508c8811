"""Hadoop's real S3A client against an S3-compatible server on loopback, also as the default file system."""

import sys
import threading

import pytest
from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server
from werkzeug.test import Client

from sparkcal.launch.jars import fetch
from sparkcal.launch.maven import JarsUnavailableError
from tests.support import ROOT, run, tiny_book, unavailable

S3A_JARS = {
    "org.apache.hadoop:hadoop-aws:3.3.4": "53f9ae03c681a30a50aa17524bd9790ab596b28481858e54efd989a826ed3a4a",
    "com.amazonaws:aws-java-sdk-s3:1.12.262": "a0cb7580178bc0d4d3558295a5bb890008478da8a6b3241989c71238b0ed3be5",
    "com.amazonaws:aws-java-sdk-core:1.12.262": "06fed99f929c389e168278c1b111aaf1afb270d07202fbbce92e73d1e4279678",
    "com.amazonaws:aws-java-sdk-dynamodb:1.12.262": (
        "7af4ba06d0d9b3c2ab435089caecd0567810d203aa285f7aa72861f1964d442e"
    ),
}


@pytest.fixture
def endpoint(tmp_path):
    """Refuses to write any key that ends in the text of the file `deny`."""
    store, deny = create_backend_app("s3"), tmp_path / "deny"
    Client(store).put("/books")

    def serve(request, respond):
        if (
            request["REQUEST_METHOD"] == "PUT"
            and deny.exists()
            and request["PATH_INFO"].endswith(deny.read_text())
        ):
            respond("403 Forbidden", [("Connection", "close")])
            return [b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"]
        return store(request, respond)

    server = make_server("127.0.0.1", 0, serve, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.port}"
    server.shutdown()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_outputs_benchmarks_and_histories_on_s3(endpoint, tmp_path, clean_environment):
    try:
        jars = ",".join(map(str, fetch(S3A_JARS)))
    except JarsUnavailableError as error:
        unavailable(str(error))
    tiny_book().to_parquet(tmp_path / "book.parquet")
    environment = clean_environment | {"AWS_EC2_METADATA_DISABLED": "true", "PYTHONPATH": str(ROOT)}
    done = run(
        sys.executable, ROOT / "tests/platforms/s3_driver.py", endpoint, jars, cwd=tmp_path, env=environment
    )
    assert "Writing the review failed: Cannot write s3a://books/out/result.json" in done.stderr
    assert "Adding to the history failed" in done.stderr
