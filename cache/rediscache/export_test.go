package rediscache

// Source is the script.
var Source = source

// AssumeRecalls lets an attached cache reserve although it cannot subscribe.
func (r *Cache) AssumeRecalls() { r.node.Load().unheard.Store(0) }
