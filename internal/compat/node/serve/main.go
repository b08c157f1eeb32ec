// Serve runs a node on loopback. It reads its configuration from standard input as
// JSON, prints its URL, and stops when the input ends.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http/httptest"
	"os"

	"github.com/apikey/apikey/internal/compat/node"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	var cfg node.Config
	if err := json.NewDecoder(os.Stdin).Decode(&cfg); err != nil {
		return err
	}
	n, err := node.Open(ctx, cfg)
	if err != nil {
		return err
	}
	server := httptest.NewServer(n.Handler())
	fmt.Println(server.URL)
	_, _ = io.Copy(io.Discard, os.Stdin) // an error ends the input too
	server.Close()
	return n.Close(ctx)
}
