# In your project: add_subdirectory(THIS_FOLDER), then target_link_libraries(firmware PRIVATE flightsw).
cmake_minimum_required(VERSION 3.13)
project(flightsw C)

add_library(flightsw STATIC flightsw.o)
set_target_properties(flightsw PROPERTIES LINKER_LANGUAGE C)
target_include_directories(flightsw PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_link_libraries(flightsw PUBLIC m)
