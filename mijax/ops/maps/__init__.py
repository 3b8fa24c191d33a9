"""Operations on maps, which are arrays shaped (map, time, batch). `plain` defines them, and `fast` picks a lowering."""
