import gzip
import struct
import subprocess

import pandas as pd
import pytest

import remgof_r as rg

CODE = r"""
d <- data.frame(sender = c("a", "b", "c"), receiver = c("b", "c", "a"), time = c(1, 2, 5))
x <- d
x$gap <- as.difftime(c(2, NA, 3), units = "mins")
x$clock <- structure(c(1, 2, 3), class = c("hms", "difftime"), units = "secs")
x$lt <- strptime(c("2020-01-01", NA, "2020-01-03"), "%Y-%m-%d")
x$ct <- structure(c(0, Inf, NA), class = c("POSIXct", "POSIXt"), tzone = "Nowhere")
x$day <- structure(c(1L, NA, 3L), class = "Date")
x$raw <- as.raw(1:3); x$complex <- 1i * 1:3; x$flag <- c(TRUE, NA, FALSE)
x$list <- list(1:2, NULL, sum); x$asis <- I(c("u", "v", "w"))
x$level <- addNA(factor(c("u", NA, "v"))); x$rank <- ordered(c(3, 1, 2))
x$scaled <- scale(1:3); x$matrix <- matrix(1:6, 3); x$frame <- data.frame(p = 1:3, q = 4:6)
x$version <- numeric_version(c("1.0", "1.1", "2.0")); x$array <- array(1:12, c(3, 2, 2))
x$text <- as.character(c(0.1 + 0.2, NA, 1e5)); x$sorted <- sort(c(3, 1, 2))
x$latin <- iconv(c("\u00e9", "b", "c"), "UTF-8", "latin1")
attr(x, "spec") <- structure(list(cols = list()), class = "col_spec")
attr(x, "problems") <- new("externalptr")
saveRDS(x, "types.rds"); saveRDS(x, "text.rds", ascii = TRUE); saveRDS(x, "old.rds", version = 2)
saveRDS(cbind(actor = d$sender, x[-(1:3)]), "actors.rds")

saveRDS(transform(d, time = as.difftime(c(12, 24, 60), units = "hours")), "difftime.rds")
x <- d
x$time <- as.POSIXlt(as.POSIXct("2021-10-31 00:30", "UTC") + c(0, 3600, 7200), "Europe/Rome")
saveRDS(x, "lt.rds")
x <- d; x$receiver <- list(c("b", "c"), "a", "b"); saveRDS(x, "lists.rds")
x <- d; x$sender <- as.list(d$sender); x$time <- as.list(d$time); saveRDS(x, "singles.rds")
x <- transform(d, date = as.POSIXct(c("2021-03-27", "2021-03-28", "2021-03-28"), "Europe/Rome"))
x$time <- structure(c(12, 1, 12) * 3600, class = c("hms", "difftime"), units = "secs")
saveRDS(x, "hms.rds")
x$date <- as.POSIXct(format(x$date), "UTC")
x$time <- as.POSIXct("1899-12-31", "UTC") + c(12, 0, 12) * 3600; saveRDS(x, "readxl.rds")
write.csv(data.frame(sender = c(1e5, 7), receiver = c(7L, 100000L), time = 1:2), "round.csv")
saveRDS(cbind(1:12, rep(1:3, 4), rep(c(2, 3, 1), 4)), "relevent.rds")

study <- list(edgelist = d, more = list(1, d[1:2, ]), actors = c("a", "b"))
save(study, file = "nested.rda"); saveRDS(list(study = study["edgelist"]), "nested.rds")
staff <- data.frame(age = c(30, 40, 50), row.names = c("c", "a", "b"))
km <- matrix(1:9, 3, dimnames = list(c("a", "b", "c"), c("a", "b", "c")))
received <- table(receiver = d$receiver, sender = d$sender)
save(d, staff, km, file = "sides.RData"); save(received, file = "table.RData")
write.csv(staff, "staff.csv"); write.table(staff, "staff.txt")
write.csv(data.frame(person = rownames(staff), age = staff$age), "numbered.csv")
write.csv(km, "km.csv"); write.table(km, "km.txt")

model <- lm(y ~ x, data.frame(x = 1:3, y = c(1, 3, 2)))
f <- compiler::cmpfun(function(x, ...) x + 1); base <- mean; bytes <- as.raw(1:9)
place <- new.env(); place$self <- place; package <- as.environment("package:stats")
thing <- setClass("Thing", representation(x = "numeric"))(x = 1)
counter <- setRefClass("Counter", fields = list(n = "numeric"))$new(n = 1)
rowless <- structure(list(a = 1:2), class = "data.frame")
many <- paste0("v", 1:1200); for (name in many) assign(name, 1)
saved <- c("model", "f", "base", "bytes", "place", "package", "thing", "counter", "rowless",
           many, "d")
suppressWarnings(save(list = saved, file = "workspace.RData"))

# The table's attributes refer to symbols that first occur in the byte code before it.
fitted <- glm(am ~ wt, binomial, mtcars)
naming <- compiler::cmpfun(function(x) structure(x, tzone = 1i, units = NA_character_))
timed <- transform(d, time = as.difftime(c(12, 24, 60), units = "hours"))
for (ascii in c(TRUE, FALSE))
  save(naming, fitted, bytes, timed, file = paste0("model", ascii, ".RData"), ascii = ascii)

x <- data.frame(sender = as.character(c(100000L, 7L, 8L)), receiver = 9:7, time = 3e9:(3e9 + 2))
saveRDS(cbind(x, k = 1:3, k = 4:6), "compact.rds")
long <- 1:2e9; as_text <- as.character(long); save(long, as_text, d, file = "beside.RData")
x <- structure(list(sender = long, to = long), class = "data.frame", row.names = c(NA, -2e9L))
saveRDS(x, "long.rds")
x <- d; x$receiver <- list(long, long, long); saveRDS(x, "cells.rds")
saveRDS(matrix(0, 0, 2e9), "wide.rds")
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("r")
    subprocess.run(["Rscript", "--vanilla", "-"], input=CODE, text=True, cwd=path, check=True)
    return path


@pytest.fixture(scope="module")
def data(folder):
    return rg.sample(rg.read_events(folder / "sides.RData"), design="uniform", rng=1)


def cases(data, column):
    return data.to_frame().query("case == 1")[column].tolist()


@pytest.mark.parametrize("name", ["types.rds", "text.rds", "old.rds"])
def test_columns_of_every_type(folder, name):
    events = rg.read_events(folder / name)
    frame = events.to_frame()
    wanted = {
        "time": [1, 2, 5],
        "gap": [pd.Timedelta("2min"), pd.Timedelta("3min")],
        "lt": [pd.Timestamp("2020-01-01"), pd.Timestamp("2020-01-03")],
        "day": [pd.Timestamp("1970-01-02"), pd.Timestamp("1970-01-04")],
        "raw": [1, 2, 3],
        "flag": [True, False],
        "level": ["u", "v"],
        "rank": ["3", "1", "2"],
        "scaled": [-1, 0, 1],
        "matrix.2": [4, 5, 6],
        "frame.q": [4, 5, 6],
        "text": ["0.3", "1e+05"],
        "sorted": [1, 2, 3],
        "latin": ["é", "b", "c"],
    }
    assert {name: frame[name].dropna().tolist() for name in wanted} == wanted
    assert cases(rg.sample(events, design="uniform", rng=1), "sender") == list("abc")


def test_unusable_columns_do_not_block_a_table_of_actors(folder, data):
    with pytest.warns(rg.RemgofWarning, match="not attached"):
        assert cases(data.attach(actors=folder / "actors.rds"), "sender_scaled") == [-1, 0, 1]


def test_times_and_lists_of_recipients(folder):
    assert rg.read_events(folder / "difftime.rds").to_frame().time.tolist() == [0.5, 1, 2.5]
    assert rg.read_events(folder / "lt.rds", time_unit="hour").to_frame().time.tolist() == [0, 1, 2]
    assert rg.read_events(folder / "lists.rds").to_frame().receiver.tolist() == list("bcab")


def test_tables_inside_lists(folder):
    with pytest.raises(rg.DataError, match=r"'study\$edgelist', 'study\$more\[\[2\]\]'.*sheet="):
        rg.read_events(folder / "nested.rda")
    assert len(rg.read_events(folder / "nested.rda", sheet="study$edgelist")) == 3
    assert len(rg.read_events(folder / "nested.rda::study$more[[2]]")) == 2
    assert len(rg.read_events(folder / "nested.rds")) == 3


@pytest.mark.slow
def test_other_objects_are_ignored(folder):
    assert len(rg.read_events(folder / "workspace.RData")) == 3


@pytest.mark.parametrize("name", ["modelTRUE.RData", "modelFALSE.RData"])
def test_a_table_after_a_fitted_model(folder, name):
    assert rg.read_events(folder / name).to_frame().time.tolist() == [0.5, 1, 2.5]


def test_a_table_after_a_weak_reference(folder, tmp_path):
    """Base R cannot make one. In a list of two, it goes before a matrix and its one symbol."""
    data = gzip.decompress((folder / "relevent.rds").read_bytes())
    start = 18 + int.from_bytes(data[14:18])  # past the name of the encoding
    (tmp_path / "a").write_bytes(data[:start] + struct.pack(">3i", 19, 2, 23) + data[start:])
    assert len(rg.read_events(tmp_path / "a", time=0, sender=1, receiver=2)) == 12


def test_compact_vectors_and_repeated_names(folder):
    assert rg.read_events(folder / "compact.rds").to_frame().to_dict("list") == {
        "sender": [100000, 7, 8],
        "receiver": [9, 8, 7],
        "time": [3e9, 3e9 + 1, 3e9 + 2],
        "k...1": [1, 2, 3],
        "k...2": [4, 5, 6],
    }


def test_a_long_sequence_beside_the_table_is_not_expanded(folder):
    assert len(rg.read_events(folder / "beside.RData")) == 3


@pytest.mark.parametrize("name", ["long.rds", "cells.rds", "wide.rds"])
def test_a_small_file_that_claims_a_huge_table(folder, name):
    with pytest.raises(rg.DataError, match="beyond the limit"):
        rg.read_events(folder / name)


@pytest.mark.parametrize("name", ["types.rds", "text.rds"])
def test_a_file_that_is_cut_short(folder, tmp_path, name):
    data = (folder / name).read_bytes()
    data = gzip.decompress(data) if data.startswith(b"\x1f") else data
    for end in range(30, len(data) - 5, 197):
        (tmp_path / "a").write_bytes(data[:end])
        with pytest.raises(rg.DataError, match="cannot be read as R data"):
            rg.read_events(tmp_path / "a")


def test_side_tables_beside_the_log(folder, data):
    data = data.attach(actors=folder / "sides.RData", dyads=folder / "sides.RData")
    assert cases(data, "sender_age") == [40, 50, 30]
    assert cases(data, "km") == [4, 8, 3]


@pytest.mark.parametrize("name", ["km.csv", "km.txt"])
def test_matrices_that_r_wrote_as_text(folder, data, name):
    assert cases(data.attach(dyads=folder / name), "km") == [4, 8, 3]


def test_a_matrix_with_receivers_in_its_rows(folder, data):
    assert cases(data.attach(dyads=folder / "table.RData"), "received") == [1, 1, 1]


@pytest.mark.parametrize(
    ("name", "hours"),
    [("hms.rds", [0, 13, 23]), ("readxl.rds", [0, 12, 24])],  # Rome skips an hour
)
def test_a_date_beside_a_time_of_day(folder, name, hours):
    assert rg.read_events(folder / name, time_unit="hour").to_frame().time.tolist() == hours


def test_lists_of_single_values(folder):
    frame = rg.read_events(folder / "singles.rds").to_frame()
    assert frame.values.tolist() == [["a", "b", 1], ["b", "c", 2], ["c", "a", 5]]


def test_round_ids_in_scientific_notation(folder):
    assert rg.read_events(folder / "round.csv").actors.tolist() == [7, 100000]


def test_event_numbers_in_the_first_column_are_not_senders(folder):
    with pytest.raises(rg.DataError, match="time=0, sender=1, receiver=2"):
        rg.read_events(folder / "relevent.rds")
    events = rg.read_events(folder / "relevent.rds", time=0, sender=1, receiver=2)
    assert (len(events), events.actors.tolist()) == (12, [1, 2, 3])


@pytest.mark.parametrize("name", ["staff.csv", "staff.txt", "numbered.csv"])
def test_tables_of_actors_that_r_wrote_as_text(folder, data, name):
    frame = data.attach(actors=folder / name).to_frame().query("case == 1")
    assert frame.iloc[:, 5:].to_dict("list") == {
        "sender_age": [40, 50, 30],
        "receiver_age": [50, 30, 40],
    }
