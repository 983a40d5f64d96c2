# Serves a user's function to hpcabc: Rscript serve.R SETUP REQUESTS REPLIES. r.py describes the messages.
# It sees only base R, so that nothing the user defines or removes can disturb it.
local(envir = new.env(parent = baseenv()), {
  paths <- commandArgs(trailingOnly = TRUE)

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
      { shape <- readBin(from, "double", n); array(read_value(from), shape) }
    )
  }

  setup_file <- file(paths[1], "rb")
  setup <- read_value(setup_file)
  close(setup_file)

  load_function <- function() {
    source(setup$file, local = globalenv())
    found <- get0(setup$name, globalenv(), mode = "function", inherits = FALSE)
    if (is.null(found)) stop("it has no function '", setup$name, "'")
    takes <- names(formals(found))
    unused <- if ("..." %in% takes) NULL else setdiff(names(setup$options), takes[-1])
    if (!length(takes)) stop("the function must take the parameters as its first argument")
    if (length(unused)) stop("the function has no argument for the option '", unused[1], "'")
    found
  }
  simulate <- tryCatch(load_function(), error = identity)

  requests <- file(paths[2], "rb", raw = TRUE)
  replies <- file(paths[3], "wb", raw = TRUE)
  send <- function(kind, values = NULL, text = NULL) {
    bytes <- if (length(text)) writeBin(enc2utf8(text), raw(), useBytes = TRUE)
    writeBin(c(kind, length(values), length(bytes), values), replies)
    if (length(bytes)) writeBin(bytes, replies)
    flush(replies)
  }
  if (inherits(simulate, "error")) {
    send(2, text = conditionMessage(simulate))
    quit(status = 1)
  }
  send(0)

  as_numbers <- function(part) {
    if (is.data.frame(part)) part <- as.matrix(part)
    if (!is.numeric(part) && !is.logical(part)) stop("the function returned ", class(part)[1], ", not numbers")
    part
  }
  size_of <- function(part) if (is.null(dim(part))) length(part) else dim(part)

  # A reply is one or several arrays, and perhaps a name for each.
  reply_for <- function(output) {
    if (is.null(output)) stop("the function returned NULL")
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
  count <- length(keys)
  categories <- which(lengths(setup$levels) > 0)
  with_options <- function(...) function(params) simulate(params, ...)
  run <- do.call(with_options, as.list(setup$options))
  last_layout <- NULL

  answer <- function(output) {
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
      request <- readBin(requests, "double", 2 + count)
      if (!length(request)) return(NULL)
      rows <- request[2]
      params <- if (rows == 1) {
        as.vector(request[-(1:2)], "list")
      } else {
        values <- c(request[-(1:2)], readBin(requests, "double", (rows - 1) * count))
        lapply(seq_len(count), function(j) values[(j - 1) * rows + seq_len(rows)])
      }
      names(params) <- keys
      for (j in categories) params[[j]] <- unlist(setup$levels[[j]][params[[j]]])
      set.seed(request[1])
      output <- run(params)
      # Most functions return plain numbers in the same form each time, which then need no second look.
      form <- if (is.double(output)) list(length(output), attributes(output))
      if (!is.null(form) && identical(form, last_form)) {
        writeBin(as.double(c(0, length(output), 0, output)), replies)
        flush(replies)
      } else {
        answer(output)
        last_form <- form
      }
    }
  })
  while (!is.null(failure <- tryCatch(serve(), error = conditionMessage))) send(2, text = failure)
})
