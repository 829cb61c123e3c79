"""Reading an svmlight file of 20,000 synthetic documents."""

import gzip
from pathlib import Path

import mirrorstep as ms
from mirrorstep._synthetic import make_documents


class Svmlight:
    params = [["data.svm", "data.svm.gz"]]
    param_names = ["file"]
    timeout = 300

    def setup_cache(self):
        from sklearn.datasets import dump_svmlight_file  # here, to stay out of the peak memory

        dump_svmlight_file(*make_documents(20_000, 100_000), "data.svm", zero_based=False)
        Path("data.svm.gz").write_bytes(gzip.compress(Path("data.svm").read_bytes(), 1))

    def setup(self, name):
        self.read = ms.load_svmlight

    def time_read(self, name):
        self.read(name)

    def peakmem_read(self, name):
        self.read(name)
