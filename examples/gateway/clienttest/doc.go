// Package clienttest runs the gateway example, and calls it with OpenAI's own
// client. It is a module of its own, so that users of apikey do not inherit that
// client.
package clienttest
