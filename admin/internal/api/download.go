package api

import (
	"io"
	"net/http"

	"github.com/apikey/apikey"
)

// sendFile answers with what write writes, as a file to be saved under a name.
func (r *request) sendFile(name string, format apikey.Format, write func(io.Writer) error) error {
	file := &download{w: r.w, name: name, format: format}
	err := write(file)
	switch {
	case err == nil:
		file.begin()
	case file.begun:
		// Explain logs the error. Breaking the connection keeps part of a file
		// from passing for all of it.
		r.session.Explain(r.ctx, err)
		panic(http.ErrAbortHandler)
	}
	return err
}

// download puts off its headers until there is something to send, so that an
// early error can still be answered as a problem.
type download struct {
	w      http.ResponseWriter
	name   string
	format apikey.Format
	begun  bool
}

func (d *download) begin() {
	if d.begun {
		return
	}
	d.begun = true
	mediaType := "text/csv; charset=utf-8"
	if d.format == apikey.JSONLines {
		mediaType = "application/jsonl"
	}
	d.w.Header().Set("Content-Type", mediaType)
	d.w.Header().Set("Content-Disposition", `attachment; filename="`+d.name+"."+string(d.format)+`"`)
}

func (d *download) Write(p []byte) (int, error) {
	d.begin()
	return d.w.Write(p)
}
