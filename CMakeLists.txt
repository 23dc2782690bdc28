cmake_minimum_required(VERSION 3.21)
project(simsync_ros C CXX)

include(cmake/generate_interfaces.cmake)

# rosidl has installed a Python package of this name, so ament_python_install_package cannot.
# Our modules join it, without the stand-ins that generate msg and srv under pip.
file(GLOB modules CONFIGURE_DEPENDS "${PROJECT_SOURCE_DIR}/${PROJECT_NAME}/*")
list(FILTER modules EXCLUDE REGEX "/(__init__\\.py|__pycache__|msg|srv)$")
foreach(module IN LISTS modules)
  if(IS_DIRECTORY "${module}")
    install(DIRECTORY "${module}" DESTINATION "${PYTHON_INSTALL_DIR}/${PROJECT_NAME}"
      PATTERN "__pycache__" EXCLUDE)
  else()
    install(FILES "${module}" DESTINATION "${PYTHON_INSTALL_DIR}/${PROJECT_NAME}")
  endif()
endforeach()

install(PROGRAMS scripts/gate scripts/mapper scripts/player scripts/tracker
  DESTINATION lib/${PROJECT_NAME})
install(PROGRAMS scripts/simsync DESTINATION bin)
install(DIRECTORY cmake config launch DESTINATION share/${PROJECT_NAME}
  PATTERN "__pycache__" EXCLUDE)

if(BUILD_TESTING)
  # A quick check of the installed package; `make test` runs everything.
  add_test(NAME installed_package
    COMMAND "${Python3_EXECUTABLE}" -m pytest -p no:cacheprovider
      "--junit-xml=${PROJECT_BINARY_DIR}/test_results/${PROJECT_NAME}/installed_package.xunit.xml"
      "${PROJECT_SOURCE_DIR}/test/interfaces/test_messages.py")
endif()

ament_package()
