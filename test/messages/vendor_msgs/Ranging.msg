int16 anchor_id
int16 tag_id
int32 range
int32 seq
float64 rss
float64 error_estimation
