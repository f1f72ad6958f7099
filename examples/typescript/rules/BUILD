exports_files(["worker.cjs"])
