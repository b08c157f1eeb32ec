package stripebilling

// CollectLike is for the kinds of subscription that the stand-in lacks.
var CollectLike = collectLike
