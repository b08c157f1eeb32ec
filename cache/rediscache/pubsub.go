package rediscache

import (
	"context"

	"github.com/redis/go-redis/v9"
)

// listen receives notices and recalls. The client reconnects by itself.
func (n *node) listen(client redis.UniversalClient) {
	notices, recalls := n.noticeChannel(), n.recallChannel()
	subscription := client.Subscribe(n.ctx, notices, recalls)
	messages := subscription.ChannelWithSubscriptions()
	n.tasks.Go(func() {
		<-n.ctx.Done()
		_ = subscription.Close() // closes messages, whatever else comes of it
	})

	subscribed := false
	for message := range messages {
		switch m := message.(type) {
		case *redis.Subscription:
			if m.Channel != notices {
				continue
			}
			n.hosts.Notice() // for any that were missed
			if subscribed {
				n.recheckDue.raise()
			}
			subscribed = true
		case *redis.Message:
			if m.Channel == recalls {
				n.recall(m.Payload)
			} else if m.Payload != n.id {
				n.hosts.Notice()
			}
		}
	}
}

// recall gives back the reservation on key, for which another node is waiting.
func (n *node) recall(key string) {
	subject, err := n.subject(key)
	if err != nil {
		return
	}
	if a, ok := n.accounts.Load(subject); ok {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.endReservation()
		a.proceed()
	}
}

// announce publishes notices, including one that is due when the node stops.
func (n *node) announce(client redis.UniversalClient) {
	publish := func() {
		ctx, cancel := context.WithTimeout(context.Background(), n.deadline)
		defer cancel()
		if client.Publish(ctx, n.noticeChannel(), n.id).Err() != nil {
			n.counts.faults.Add(1)
		}
	}
	for {
		select {
		case <-n.noticeDue:
			publish()
		case <-n.ctx.Done():
			if len(n.noticeDue) > 0 {
				publish()
			}
			return
		}
	}
}
