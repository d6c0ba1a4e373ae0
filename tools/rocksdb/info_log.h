// RocksDB's info log, on the volume. The logger that RocksDB would use in its place gives up at its
// first failed write, so it would stay silent after a volume has been full.

#ifndef ZONAL_INFO_LOG_H_
#define ZONAL_INFO_LOG_H_

#include <atomic>
#include <cinttypes>
#include <cstdarg>
#include <cstdio>
#include <ctime>
#include <mutex>
#include <string>
#include <utility>

#include "handles.h"

namespace zonal {

class InfoLog final : public rocksdb::Logger {
 public:
  explicit InfoLog(OpenFile file) : file_(std::move(file)) {}
  ~InfoLog() override { Close().PermitUncheckedError(); }

  using Logger::Logv;

  void Logv(const char* format, va_list arguments) override {
    std::string line = TimeAndThread() + Format(format, arguments);
    if (line.back() != '\n') {
      line += '\n';
    }
    const std::lock_guard<std::mutex> lock(mutex_);
    if (zonal_file_append(file_.get(), line.data(), line.size()) == ZONAL_OK) {
      size_ += line.size();
    }
  }

  size_t GetLogFileSize() const override { return size_; }

 private:
  rocksdb::Status CloseImpl() override {
    const std::lock_guard<std::mutex> lock(mutex_);
    return file_.Close();
  }

  // The way that RocksDB's own loggers begin a line, which tools that read a LOG rely on.
  static std::string TimeAndThread() {
    timespec now{};
    tm local{};
    clock_gettime(CLOCK_REALTIME, &now);
    localtime_r(&now.tv_sec, &local);
    char text[80];
    const size_t used = strftime(text, sizeof(text), "%Y/%m/%d-%H:%M:%S", &local);
    snprintf(text + used, sizeof(text) - used, ".%06ld %" PRIu64 " ", now.tv_nsec / 1000,
             rocksdb::Env::Default()->GetThreadID());
    return text;
  }

  static std::string Format(const char* format, va_list arguments) {
    char* text = nullptr;
    if (vasprintf(&text, format, arguments) < 0) {
      return format;
    }
    return std::unique_ptr<char, void (*)(void*)>(text, free).get();
  }

  std::mutex mutex_;
  OpenFile file_;
  std::atomic<size_t> size_{0};
};

}  // namespace zonal

#endif  // ZONAL_INFO_LOG_H_
