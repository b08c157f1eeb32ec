// Package openaiproxy sells the tokens of an OpenAI-compatible upstream. A
// [Proxy] forwards chat completions, responses, completions and embeddings, and
// spends what each answer used on one meter, or on its model's own.
//
//	guard := apikey.Middleware(svc,
//		apikey.Estimates(proxy.Estimates),
//		apikey.OnRefusal(openaiproxy.Refuse),
//	)
//	mux.Handle("/v1/", guard(proxy))
//
// Its clients may gain by cheating, so it keeps four rules.
//
// What goes upstream is what was read. A request is parsed once, strictly, and
// the upstream's request is built from the parsed fields. A name that is repeated
// or spelled in another way is refused. So is any that could cost more than its
// tokens or reach the seller's stored data, unless [Config].Allow lists it.
//
// Whatever reached the client is charged. Each part of an answer is read and
// counted before it is sent, and the count is spent however the request ends. The
// upstream's own usage replaces the count when it comes. An upstream's error is
// free under any status, and the client gets the proxy's words in its place.
//
// The hold covers the most that the request can cost: its prompt, and its maximum
// for every choice of every prompt. A request that sets no maximum has no such
// bound, so [Config].HardLimit gives it one that the account can pay.
//
// A body costs at most four times its size in memory, because it is scanned in
// place and never decoded into values. [Config].MaxRequestBytes limits one body,
// and [Config].MaxBufferedBytes all of them together.
package openaiproxy
