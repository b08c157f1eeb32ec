// Package tests holds the black-box tests of package apikey, which use only its
// exported API. A file's name begins with its topic, and harness_test.go has
// what they share.
package tests
