# Serves a user's function to hpcabc, through two pipes. r_process.py describes the messages.
# It sees only base R, so that nothing the user defines or removes can disturb it.
local(envir = new.env(parent = baseenv()), {
  paths <- Sys.getenv(c("HPCABC_REQUESTS", "HPCABC_REPLIES"))
  requests <- replies <- NULL

  # The user's code may have closed them, and given their numbers to files of its own.
  is_open <- function(pipe) {
    !is.null(pipe) && any(getAllConnections() == pipe) && identical(getConnection(pipe), pipe)
  }
  open_pipes <- function() {
    if (!is_open(requests)) requests <<- file(paths[1], "rb", raw = TRUE)
    if (!is_open(replies)) replies <<- file(paths[2], "wb", raw = TRUE)
  }

  read_text <- function(from, n) {
    text <- readBin(from, "character", n)
    Encoding(text) <- "UTF-8"
    text
  }

  read_value <- function(from) {
    head <- readBin(from, "double", 2)
    n <- head[2]
    switch(head[1],
      NULL,
      readBin(from, "double", n),
      readBin(from, "double", n) != 0,
      read_text(from, n),
      lapply(seq_len(n), function(i) read_value(from)),
      { keys <- read_text(from, n); structure(lapply(keys, function(key) read_value(from)), names = keys) },
      { shape <- readBin(from, "double", n); array(read_value(from), shape) },
      unserialize(readBin(from, "raw", n))
    )
  }

  open_pipes()
  setup <- read_value(requests)

  # A profile may choose libraries, but nothing that would change a row.
  Sys.setlocale("LC_ALL", "C")
  Sys.setlocale("LC_CTYPE", setup$locale)
  Sys.setlocale("LC_NUMERIC", "C")
  options(
    digits = 7, scipen = 0, OutDec = ".", warn = 0, encoding = "native.enc", matprod = "default",
    na.action = "na.omit", contrasts = c(unordered = "contr.treatment", ordered = "contr.poly")
  )
  set.seed(setup$seed, kind = "default", normal.kind = "default", sample.kind = "default")

  # As if the model's file were the script, since many look there for their own folder.
  arguments <- sub("^--file=.*", "--file=", commandArgs())
  arguments[arguments == "--file="] <- paste0("--file=", setup$file)
  as_script <- function(trailingOnly = FALSE) if (trailingOnly) character() else arguments
  attach(list(commandArgs = as_script), name = "hpcabc", warn.conflicts = FALSE)

  load_function <- function() {
    source(setup$file, local = globalenv(), encoding = setup$encoding)
    found <- get0(setup$name, globalenv(), mode = "function", inherits = FALSE)
    if (is.null(found)) stop("it has no function '", setup$name, "'")
    takes <- names(formals(found))
    unused <- if ("..." %in% takes) NULL else setdiff(names(setup$options), takes[-1])
    first <- switch(setup$role, simulator = "parameters", summary = "data")
    if (!length(takes) && length(first)) stop("the function must take the ", first, " as its first argument")
    if (length(unused)) stop("the function has no argument for the option '", unused[1], "'")
    found
  }
  simulate <- tryCatch(load_function(), error = identity)

  send <- function(kind, values = NULL, text = NULL) {
    open_pipes()
    bytes <- if (is.raw(text)) text else if (length(text)) writeBin(enc2utf8(text), raw(), useBytes = TRUE)
    writeBin(c(kind, length(values), length(bytes), values), replies)
    if (length(bytes)) writeBin(bytes, replies)
    flush(replies)
  }
  if (inherits(simulate, "error")) {
    send(2, text = conditionMessage(simulate))
    quit(status = 1)
  }
  send(0)

  # bit64 keeps each integer in the bits of a double.
  from_integer64 <- function(part) {
    if (!inherits(part, "integer64")) return(part)
    values <- unclass(part)
    bytes <- writeBin(as.vector(values), raw(), endian = "little")
    words <- matrix(readBin(bytes, "integer", 4 * length(values), 2, signed = FALSE, endian = "little"), 4)
    high <- words[3, ] + 2^16 * (words[4, ] - 2^16 * (words[4, ] >= 2^15))
    low <- words[1, ] + 2^16 * words[2, ]
    values[] <- ifelse(high == -2^31 & low == 0, NA, high * 2^32 + low)
    values
  }

  as_numbers <- function(part) {
    part <- from_integer64(part)
    if (is.data.frame(part)) part <- do.call(cbind, lapply(part, as_numbers))
    if (!is.numeric(part) && !is.logical(part)) stop("the function returned ", class(part)[1], ", not numbers")
    part
  }
  size_of <- function(part) if (is.null(dim(part))) length(part) else dim(part)

  # A reply is one or several arrays, and perhaps a name for each.
  reply_for <- function(output) {
    if (is.null(output)) stop("the function returned NULL")
    output <- from_integer64(output)
    if (is.matrix(output) && !is.null(colnames(output)) && (setup$batched || nrow(output) == 1)) {
      output <- structure(lapply(seq_len(ncol(output)), function(j) output[, j]), names = colnames(output))
    }
    if (is.list(output)) {
      parts <- lapply(output, as_numbers)
      values <- as.double(unlist(parts, use.names = FALSE))
      list(values, names(parts), lapply(parts, size_of))
    } else if (!setup$batched && !is.null(names(output))) {
      list(as.double(as_numbers(output)), names(output), as.list(rep(1L, length(output))))
    } else {
      list(as.double(as_numbers(output)), NULL, list(size_of(output)))
    }
  }

  keys <- names(setup$levels)
  sizes <- vapply(keys, function(key) prod(setup$vectors[[key]]), 1)
  count <- sum(sizes)
  starts <- cumsum(sizes) - sizes
  categories <- which(lengths(setup$levels) > 0)
  with_options <- function(...) function(params) simulate(params, ...)
  run <- do.call(with_options, as.list(setup$options))
  last_layout <- NULL

  # The file may choose its generators, but one row must not choose them for the next.
  kinds <- RNGkind()
  set.seed(1)
  kind_code <- globalenv()$.Random.seed[1]
  seed_row <- function(seed) {
    set.seed(seed)
    if (globalenv()$.Random.seed[1] != kind_code) suppressWarnings(set.seed(seed, kinds[1], kinds[2], kinds[3]))
  }

  # Functions for other ABC packages take a vector. The first failure is tried with one, to see if that is why.
  request <- last_params <- takes_vector <- NULL
  explained <- function(failure) {
    if (!is.null(last_layout) || setup$batched || setup$opaque || setup$role != "simulator") return(failure)
    if (is.null(takes_vector)) {
      seed_row(request[1])
      takes_vector <<- !inherits(try(reply_for(run(unlist(last_params))), silent = TRUE), "try-error")
    }
    if (!takes_vector) return(failure)
    paste0(failure, ". params is a list, and the function works with a vector: pass its argument through unlist()")
  }

  answer <- function(output) {
    if (setup$opaque) return(send(3, text = serialize(output, NULL)))
    reply <- reply_for(output)
    if (identical(reply[-1], last_layout)) return(send(0, reply[[1]]))
    last_layout <<- reply[-1]
    sizes <- vapply(reply[[3]], function(size) paste(sprintf("%.0f", as.double(size)), collapse = " "), "")
    send(1, reply[[1]], c(paste(sizes, collapse = ","), reply[[2]]))
  }

  # It serves until the requests end, or the function raises an error.
  serve <- compiler::cmpfun(function() {
    last_form <- NULL
    repeat {
      request <<- readBin(requests, "double", 2 + count)
      if (!length(request)) return(NULL)
      rows <- request[2]
      params <- if (rows == 1 && !length(setup$vectors)) {
        as.vector(request[-(1:2)], "list")
      } else {
        values <- c(request[-(1:2)], readBin(requests, "double", (rows - 1) * count))
        lapply(seq_along(keys), function(j) values[starts[j] * rows + seq_len(sizes[j] * rows)])
      }
      names(params) <- keys
      for (j in categories) params[[j]] <- unlist(setup$levels[[j]][params[[j]]])
      for (key in names(setup$vectors)) {
        shape <- c(if (setup$batched) rows, setup$vectors[[key]])
        if (length(shape) > 1) dim(params[[key]]) <- shape
      }
      last_params <<- params
      seed_row(request[1])
      output <- run(params)
      # Most functions return plain numbers in the same form each time, which then need no second look.
      form <- if (is.double(output) && !is.object(output) && !setup$opaque) list(length(output), attributes(output))
      if (!is.null(form) && identical(form, last_form)) {
        open_pipes()
        writeBin(as.double(c(0, length(output), 0, output)), replies)
        flush(replies)
      } else {
        answer(output)
        last_form <- form
      }
    }
  })

  # For a summary or a loader, a request is the seed, whether the data are simulated, and the data.
  if (setup$role != "simulator") serve <- function() repeat {
    request <<- readBin(requests, "double", 2)
    if (!length(request)) return(NULL)
    arguments <- list(read_value(requests), if (request[2]) TRUE)
    taken <- if (setup$role == "loader") 0 else min(2, length(formals(simulate)))
    seed_row(request[1])
    answer(do.call(simulate, arguments[seq_len(taken)], quote = TRUE))
  }
  while (!is.null(failure <- tryCatch(serve(), error = conditionMessage))) send(2, text = explained(failure))
})
