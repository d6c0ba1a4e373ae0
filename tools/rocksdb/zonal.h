/* Zonal's C interface: a volume's files, inside the calling process.
 *
 * Any thread may call any function. Paths start at the volume's root.
 *
 * When a function has returned, its change survives the death of the process, unless the file is a
 * ZONAL_DRAFT. After zonal_file_sync or zonal_sync it survives a power cut too.
 *
 * A forked child cannot use the handles of its parent: calls fail, and closing does nothing.
 *
 * Later releases only add to this header. */

#ifndef ZONAL_H_
#define ZONAL_H_

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* What a function returns. Treat a code that is not listed as ZONAL_FAILED. */
enum zonal_code {
  ZONAL_OK = 0,
  ZONAL_FAILED = 1,
  ZONAL_NOT_FOUND = 2,
  ZONAL_EXISTS = 3,
  ZONAL_NO_SPACE = 4,
  ZONAL_DAMAGED = 5,
  ZONAL_BUSY = 6,
  ZONAL_INVALID = 7,
  ZONAL_UNSUPPORTED = 8,
  ZONAL_READ_ONLY = 9
};

/* Says why this thread's last call failed. The text lasts until another of its calls fails. */
const char* zonal_last_error(void);

/* Logging. By default errors and warnings go to standard error. */

enum zonal_log_level { ZONAL_LOG_ERROR = 1, ZONAL_LOG_WARNING = 2, ZONAL_LOG_INFO = 3 };

/* Sends the messages of all volumes to `callback`, or the default way again if that is NULL. It is
 * called on any thread, and must neither call this library nor throw. */
void zonal_set_log_callback(void (*callback)(void* context, int level, const char* message),
                            void* context);

/* Volumes. */

struct zonal_volume;

struct zonal_volume_info {
  uint8_t uuid[16];
  uint64_t capacity_bytes;
  uint64_t available_bytes;
};

/* Opens zonal://DEVICE[?OPTION=VALUE&...], where DEVICE is a path or uuid:UUID. If this process has
 * the device open already, the volume is shared, and the options must be the same or left out. */
int zonal_open(const char* uri, struct zonal_volume** volume);
/* Frees the handle, even if it fails. The volume closes with its last handle and its last file. */
int zonal_close(struct zonal_volume* volume);
int zonal_sync(struct zonal_volume* volume);
int zonal_info(struct zonal_volume* volume, struct zonal_volume_info* info);

/* Names. */

struct zonal_attributes {
  /* No other file of the volume ever has this number. */
  uint64_t inode;
  uint64_t size;
  /* In seconds since 1970. */
  uint64_t modified;
  uint32_t links;
  uint32_t is_directory;
};

/* Follows symbolic links. */
int zonal_stat(struct zonal_volume* volume, const char* path, struct zonal_attributes* attributes);
int zonal_create_directory(struct zonal_volume* volume, const char* path);
int zonal_remove_directory(struct zonal_volume* volume, const char* path);
int zonal_remove_file(struct zonal_volume* volume, const char* path);
int zonal_rename(struct zonal_volume* volume, const char* from, const char* to);
int zonal_link(struct zonal_volume* volume, const char* from, const char* to);

struct zonal_listing;

/* Takes a copy of the names in a directory, without . and .. */
int zonal_list(struct zonal_volume* volume, const char* path, struct zonal_listing** listing);
/* Returns NULL after the last name. A name lasts as long as its listing. */
const char* zonal_listing_name(const struct zonal_listing* listing, size_t index);
void zonal_listing_free(struct zonal_listing* listing);

/* Files. */

struct zonal_file;

enum zonal_open_flag {
  /* Creates the file if it is missing. */
  ZONAL_CREATE = 1,
  /* The same, and empties it otherwise. */
  ZONAL_TRUNCATE = 2,
  /* Reads bypass the data cache. */
  ZONAL_UNCACHED_READS = 4,
  /* What is written goes into the data cache. */
  ZONAL_CACHED_WRITES = 8,
  /* Changes need not survive the process until the file is synced or closed. That is quicker. */
  ZONAL_DRAFT = 16
};

/* Linux's write-life hints. */
enum zonal_lifetime {
  ZONAL_LIFETIME_NOT_SET = 0,
  ZONAL_LIFETIME_NONE = 1,
  ZONAL_LIFETIME_SHORT = 2,
  ZONAL_LIFETIME_MEDIUM = 3,
  ZONAL_LIFETIME_LONG = 4,
  ZONAL_LIFETIME_EXTREME = 5
};

struct zonal_read_request {
  uint64_t offset;
  void* buffer;
  /* The buffer's length, and afterwards the count that was read. */
  size_t length;
  /* Set to this request's own result. */
  int code;
};

int zonal_file_open(struct zonal_volume* volume, const char* path, uint32_t flags,
                    struct zonal_file** file);
/* Frees the handle, even if it fails. */
int zonal_file_close(struct zonal_file* file);
int zonal_file_stat(struct zonal_file* file, struct zonal_attributes* attributes);
/* Fails with ZONAL_BUSY if another handle has locked the file. Closing the handle unlocks it. */
int zonal_file_lock(struct zonal_file* file);

/* The count is short only at the end of the file. */
int zonal_file_read(struct zonal_file* file, uint64_t offset, void* buffer, size_t length,
                    size_t* count);
/* Does every request, and returns the code of the last that failed. Buffers must not overlap. */
int zonal_file_read_batch(struct zonal_file* file, struct zonal_read_request* requests,
                          size_t count);
/* Brings a range into the data cache. It is ZONAL_UNSUPPORTED if the file's reads use none. */
int zonal_file_prefetch(struct zonal_file* file, uint64_t offset, uint64_t length);
/* Drops a range from the data cache. */
int zonal_file_uncache(struct zonal_file* file, uint64_t offset, uint64_t length);

/* After ZONAL_NO_SPACE, a first part of the data may have been written. */
int zonal_file_append(struct zonal_file* file, const void* data, size_t length);
int zonal_file_write(struct zonal_file* file, uint64_t offset, const void* data, size_t length);
/* Sets the size, and gives up what is reserved beyond it. */
int zonal_file_truncate(struct zonal_file* file, uint64_t size);
/* Sets space aside for a range, and leaves the size as it is. */
int zonal_file_reserve(struct zonal_file* file, uint64_t offset, uint64_t length);
int zonal_file_set_lifetime(struct zonal_file* file, int lifetime);
int zonal_file_sync(struct zonal_file* file);

#ifdef __cplusplus
}
#endif

#endif /* ZONAL_H_ */
