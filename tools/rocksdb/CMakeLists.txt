# For RocksDB's own build: link this directory to plugin/zonal, and run cmake -DROCKSDB_PLUGINS=zonal.
execute_process(
  COMMAND "${CMAKE_CURRENT_SOURCE_DIR}/build" --c-only
  OUTPUT_VARIABLE archive OUTPUT_STRIP_TRAILING_WHITESPACE RESULT_VARIABLE failed)
if(failed)
  message(FATAL_ERROR "Zonal's C interface could not be built; see the messages above")
endif()

set(zonal_SOURCES "file_system.cc" PARENT_SCOPE)
set(zonal_HEADERS "zonal.h" "zonal_rocksdb.h" PARENT_SCOPE)
set(zonal_LIBS "${archive}" "pthread" "dl" "m" PARENT_SCOPE)
