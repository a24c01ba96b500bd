import gzip
import hashlib
import io
import re
import socket
import sys
import tarfile
import threading
import time
import zlib
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pooch
import pytest

from mrci import datasets
from mrci.datasets import load_actg175
from mrci.errors import MrciError


@pytest.fixture
def trial(monkeypatch, tmp_path):
    """Made-up rows that the loader takes for the trial, with nowhere to download from."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.integers(0, 3000, 12) for name in datasets._TOTALS})
    frame["pidnum"] = np.arange(12, dtype="int64") + 500_000
    frame["wtkg"] = rng.uniform(40, 120, 12).round(3)
    frame["r"] = np.arange(12, dtype="int64") % 2
    frame["cd496"] = frame["cd496"].where(frame["r"] == 1)
    monkeypatch.setattr(datasets, "_N_ROWS", len(frame))
    monkeypatch.setattr(datasets, "_TOTALS", frame.sum().to_dict())
    monkeypatch.setattr(datasets, "_SHA256", hashlib.sha256(published(frame)).hexdigest())
    monkeypatch.setattr(datasets, "_URLS", ())
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.delenv("MRCI_ACTG175", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return frame


@pytest.fixture
def server(trial, monkeypatch):
    """Serves `files` on loopback as the only sources, and records what is `asked` for."""
    state = SimpleNamespace(files={}, asked=[])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.asked.append(self.path)
            self.send_response(200 if self.path in state.files else 404)
            self.end_headers()
            self.wfile.write(state.files.get(self.path, b""))

        def log_message(self, *args):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        root = f"http://127.0.0.1:{httpd.server_port}"
        monkeypatch.setattr(datasets, "_URLS", (f"{root}/data.txt", f"{root}/source.tar.gz"))
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield state
        httpd.shutdown()


def saved(frame, **options):
    return frame.to_csv(**{"index": False, "na_rep": "NA", "lineterminator": "\r\n", **options})


def published(frame):
    return saved(frame, sep=" ").encode()


def from_r(frame, sep, decimal=".", corner=True):
    header = sep.join(f'"{name}"' for name in [""] * corner + list(frame))
    rows = saved(frame, sep=sep, decimal=decimal, header=False).splitlines()
    return "\n".join([header, *(f'"{n}"{sep}{row}' for n, row in enumerate(rows, 1))]).encode()


def workbook(frame):
    pytest.importorskip("openpyxl")
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        pd.DataFrame({"About": ["A trial"]}).to_excel(writer, sheet_name="Notes")
        frame.to_excel(writer, sheet_name="Data", startrow=2)
    return content.getvalue()


def load(content, tmp_path):
    (tmp_path / "trial").write_bytes(content)
    return load_actg175(tmp_path / "trial")


SAVED_FORMS = {
    "as published": published,
    "write.csv": lambda f: from_r(f, ","),
    "write.csv2": lambda f: from_r(f, ";", ","),
    "write.table": lambda f: from_r(f, " ", corner=False),
    "write.table with blanks": lambda f: from_r(f, " ", corner=False).replace(b"NA", b""),
    "whole numbers with a point": lambda f: saved(f.astype(float)).encode(),
    "BOM and blanks": lambda f: saved(f, na_rep="").encode("utf-8-sig"),
    "UTF-16 with tabs": lambda f: saved(f, sep="\t", na_rep="").encode("utf-16"),
    "title and footer": lambda f: f'"Étude, 175\n\n{saved(f, sep=";")};;\nEnd'.encode("cp1252"),
    "padded headers": lambda f: saved(f.rename(columns=lambda c: f" {c.upper()} ")).encode(),
    "sorted otherwise": lambda f: saved(f.iloc[::-1, ::-1]).encode(),
    "grouped thousands": lambda f: saved(f.assign(pidnum=f.pidnum.map("{:,}".format))).encode(),
    "aligned columns": lambda f: f.to_string().encode(),
    "workbook": workbook,
}
WRONG_FILES = [
    (lambda f: b"", "not the ACTG 175 data"),
    (lambda f: bytes(range(256)) * 9, "not the ACTG 175 data|not a table"),
    (lambda f: published(f.drop(columns="cd40")), 'no column is named "cd40"'),
    (lambda f: published(f.head(5)), "cut short: it has 5 rows, not 12"),
    (lambda f: published(f)[:-40], "cut short: line 13"),
    (lambda f: published(pd.concat([f, f])), "it has 24 rows"),
    (lambda f: published(f.round(1)), 'differs from the published data in "wtkg"'),
    (lambda f: published(f.fillna(0)), 'differs from the published data in "cd496"'),
    (lambda f: published(f.assign(age="old")), 'has "old" for "age" on line 2'),
    (lambda f: published(f.assign(age=np.nan)), 'line 2 has no value of "age"'),
    (lambda f: workbook(f)[:900], "damaged workbook"),
    (lambda f: re.sub(rb"(?s)(?<=sheet2.xml).{9}", b"\xff" * 9, workbook(f), count=1), "damaged"),
]


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_saved_copy_gives_the_identical_frame(trial, tmp_path, form):
    pd.testing.assert_frame_equal(load(SAVED_FORMS[form](trial), tmp_path), trial, check_exact=True)


@pytest.mark.parametrize(("spoil", "message"), WRONG_FILES)
def test_a_wrong_file_is_refused(trial, tmp_path, spoil, message):
    with pytest.raises(MrciError, match=message):
        load(spoil(trial), tmp_path)


def test_a_workbook_without_openpyxl(trial, tmp_path, monkeypatch):
    content = workbook(trial)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(MrciError, match="pip install openpyxl"):
        load(content, tmp_path)


def test_the_path_comes_before_the_environment(trial, tmp_path, monkeypatch):
    monkeypatch.setenv("MRCI_ACTG175", str(tmp_path / "absent"))
    assert load(published(trial), tmp_path).equals(trial)
    with pytest.raises(MrciError, match="which MRCI_ACTG175 names, cannot be opened"):
        load_actg175()
    monkeypatch.setenv("MRCI_ACTG175", str(tmp_path / "trial"))
    assert load_actg175().equals(trial)


def test_the_download_is_cached_and_replaced_if_damaged(trial, server, tmp_path):
    server.files["/data.txt"] = published(trial)
    assert load_actg175().equals(trial)
    assert load_actg175().equals(trial)
    assert server.asked == ["/data.txt"]
    (tmp_path / "cache" / "ACTG175.txt").write_text("damaged")
    assert load_actg175().equals(trial)


def source_archive(frame):
    """The data comes after a long file, so that damage can lie beyond the first block read."""
    filler = np.random.default_rng(0).integers(97, 105, 60_000, dtype=np.uint8).tobytes()
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        for name, text in (("README", filler), ("data/ACTG175.txt", published(frame))):
            member = tarfile.TarInfo(f"speff2trial/{name}")
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text))
    return content.getvalue()


def test_the_source_archive_is_the_fallback(trial, server):
    server.files["/source.tar.gz"] = source_archive(trial)
    assert load_actg175().equals(trial)


def with_an_invalid_block(archive):
    packer = zlib.compressobj(wbits=31)
    start = packer.compress(gzip.decompress(archive)[:40_000]) + packer.flush(zlib.Z_FULL_FLUSH)
    return start + b"\xff" * 99


@pytest.mark.parametrize(
    "spoil",
    [
        with_an_invalid_block,
        lambda archive: archive[: len(archive) // 2],
        lambda archive: gzip.compress(gzip.decompress(archive)[:40_000])[:-8] + bytes(8),
        lambda archive: b"<html>Please sign in</html>",
        lambda archive: b"",
    ],
)
def test_a_corrupt_archive_gives_way_to_the_next_source(trial, server, monkeypatch, spoil):
    monkeypatch.setattr(datasets, "_URLS", datasets._URLS[::-1])
    server.files["/source.tar.gz"] = spoil(source_archive(trial))
    with pytest.raises(MrciError, match=r"does not match the checksum\n.*HTTP status 404"):
        load_actg175()
    server.files["/data.txt"] = published(trial)
    assert load_actg175().equals(trial)


def test_a_download_with_another_checksum_is_not_kept(trial, server, tmp_path):
    server.files["/data.txt"] = published(trial) + b"\n"
    with pytest.raises(MrciError, match=r"does not match the checksum\n.*HTTP status 404"):
        load_actg175()
    assert not list((tmp_path / "cache").iterdir())


def test_offline_the_error_is_quick_and_says_how_to_get_the_file(trial, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
    monkeypatch.setattr(datasets, "_URLS", (f"http://127.0.0.1:{port}/data.txt",))
    start = time.monotonic()
    with pytest.raises(MrciError, match=r"no connection\n.*speff2trial.*MRCI_ACTG175"):
        load_actg175()
    assert time.monotonic() - start < 5


def test_the_trial_itself(actg, tmp_path):
    assert actg.shape == (2139, 27)
    assert actg.isna().sum().sum() == actg["cd496"].isna().sum() == 797
    assert load(from_r(actg, ";", ","), tmp_path).equals(actg)
