load(":counter.bzl", "count")

exports_files(["counter.py"])

count(name = "first")

# Its output is 2 only if the process that ran :first ran this too.
count(
    name = "second",
    after = [":first"],
)
