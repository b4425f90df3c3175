"""OpenADR 3.0.1 and 3.1: a second face on the same VENs, events, answers and readings.

create_event ----------------> events ----+--> 2.0 VENs
POST /events -> documents -(if it maps)---+--> rendered as JSON for 3.x VENs, who get a document as it came
POST /reports -> readings and answers, in the commit that stores the report
"""
