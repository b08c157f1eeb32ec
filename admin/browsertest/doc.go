// Package browsertest tests the dashboard in headless Chromium. It is a module of
// its own, so that users of the library do not depend on a browser driver.
//
// To look at every page, wide and narrow:
//
//	APIKEY_TEST_SLOW=1 go test . -screenshots /tmp/screenshots
package browsertest
